#!/bin/bash
# All the cores of one task:  sbatch one-node.sbatch [CASE.yaml]
# If it is cancelled or runs out of time, submit it again and it goes on from where it was.
#SBATCH --job-name=qspin
#SBATCH --cpus-per-task=2
#SBATCH --time=00:30:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
set -euo pipefail

# exec, so that Slurm's signals reach qspin and not the shell.
exec qspin solve "${1:-ensemble.yaml}" --resume
