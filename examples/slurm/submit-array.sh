#!/bin/bash
# An array and the merge that waits for it:  ./submit-array.sh [CASE.yaml [ARRAY]]
set -euo pipefail

scripts=$(dirname -- "$0")
case=${1:-ensemble.yaml}
tasks=${2:-0-3}
array=$(sbatch --parsable --array="$tasks" "$scripts/array.sbatch" "$case" "$tasks")
# afterany: the merge also runs when a task has failed, and then names it.
sbatch --dependency="afterany:${array%%;*}" "$scripts/merge.sbatch" "$case"
