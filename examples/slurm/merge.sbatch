#!/bin/bash
# Joins the shards of array.sbatch. If some are missing, it says which tasks to submit again.
#SBATCH --job-name=qspin-merge
#SBATCH --time=00:30:00
set -euo pipefail

name=$(basename -- "${1:-ensemble.yaml}")
stem=outputs/${name%.*}
exec qspin merge "$stem".shard-*[0-9].h5 -o "$stem.h5"
