#!/bin/bash
# One shard for each task of an array. submit-array.sh submits it together with its merge.
# To repeat some tasks, name the whole array too:  sbatch --array=3,7 array.sbatch CASE.yaml 0-15
#SBATCH --job-name=qspin-shard
#SBATCH --array=0-3
#SBATCH --cpus-per-task=1
#SBATCH --time=00:30:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
set -euo pipefail

exec qspin solve "${1:-ensemble.yaml}" --shard "auto${2:+:$2}" --resume
