#!/bin/bash
# One shard for each task of an array. submit-array.sh submits it together with its merge.
#SBATCH --job-name=qspin-shard
#SBATCH --array=0-3
#SBATCH --cpus-per-task=1
#SBATCH --time=00:30:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
set -euo pipefail

exec qspin solve "${1:-ensemble.yaml}" --shard auto --resume
