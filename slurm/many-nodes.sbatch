#!/usr/bin/env bash
# Several nodes, with a task per GPU.
# Submit from an environment that has dgpe:   sbatch slurm/many-nodes.sbatch CONFIG OUT [dgpe options]
# Adapt the lines marked EDIT, and add your partition and account.
#SBATCH --job-name=dgpe
#SBATCH --nodes=4                # EDIT
#SBATCH --ntasks-per-node=4      # EDIT: the GPUs of a node, or 1 for a task per node
#SBATCH --gpus-per-node=4        # EDIT: not --gpus-per-task, since NCCL needs the tasks to see each other's GPUs
#SBATCH --cpus-per-task=4        # EDIT
#SBATCH --mem=32G                # EDIT: for each node; dgpe refuses a run that would need more
#SBATCH --time=04:00:00          # EDIT
#SBATCH --signal=USR1@120
set -euo pipefail

export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
# SIGUSR1 comes two minutes before the time limit: dgpe saves and exits 75. Submit again to resume.
srun --kill-on-bad-exit dgpe run "${1:?give CONFIG and OUT}" --out "${2:?give CONFIG and OUT}" "${@:3}"
