#!/bin/bash
# Joins the shards of array.sbatch. If some are missing, it says which tasks to submit again.
#SBATCH --job-name=qspin-merge
#SBATCH --time=00:30:00
set -euo pipefail

case=${1:-ensemble.yaml}
name=$(basename -- "$case")
stem=outputs/${name%.*}
# --from, so that shards left by an earlier version of the case are never taken for this one's.
exec qspin merge "$stem".shard-*[0-9].h5 --from "$case" -o "$stem.h5"
