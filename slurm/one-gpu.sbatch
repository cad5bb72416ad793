#!/usr/bin/env bash
# One GPU.
# Submit from an environment that has dgpe:   sbatch slurm/one-gpu.sbatch CONFIG OUT [dgpe options]
# Adapt the lines marked EDIT, and add your partition and account.
#SBATCH --job-name=dgpe
#SBATCH --ntasks=1
#SBATCH --gpus-per-node=1
#SBATCH --cpus-per-task=4        # EDIT
#SBATCH --mem=32G                # EDIT: for each node; dgpe refuses a run that would need more
#SBATCH --time=04:00:00          # EDIT
#SBATCH --signal=USR1@120
set -euo pipefail

export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
# SIGUSR1 comes two minutes before the time limit: dgpe saves and exits 75. Submit again to resume.
srun --kill-on-bad-exit dgpe run "${1:?give CONFIG and OUT}" --out "${2:?give CONFIG and OUT}" "${@:3}"
