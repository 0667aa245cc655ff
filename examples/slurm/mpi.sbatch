#!/bin/bash
# MPI ranks on any number of nodes:  sbatch --ntasks=64 mpi.sbatch [CASE.yaml]
# Rank 0 gathers and writes, and the others compute. qspin needs its extra 'mpi'.
#SBATCH --job-name=qspin-mpi
#SBATCH --ntasks=2
#SBATCH --time=00:30:00
set -euo pipefail

exec mpiexec -n "$SLURM_NTASKS" qspin solve "${1:-ensemble.yaml}" --mpi --resume
