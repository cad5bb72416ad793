#!/usr/bin/env bash
# A run that requeues itself until it is done.
# Submit from an environment that has dgpe:   sbatch slurm/preemptible.sbatch CONFIG OUT [dgpe options]
# Adapt the lines marked EDIT, and add your partition and account.
#SBATCH --job-name=dgpe
#SBATCH --nodes=1                # EDIT
#SBATCH --ntasks-per-node=4      # EDIT: the GPUs of a node, or 1 for a task per node
#SBATCH --gpus-per-node=4        # EDIT: not --gpus-per-task, since NCCL needs the tasks to see each other's GPUs
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --cpus-per-task=4        # EDIT
#SBATCH --mem=32G                # EDIT: for each node; dgpe refuses a run that would need more
#SBATCH --time=04:00:00          # EDIT
#SBATCH --signal=USR1@120
set -uo pipefail
config=${1:?give CONFIG and OUT}
out=${2:?give CONFIG and OUT}
max_restarts=100                 # EDIT
command=run                      # EDIT: or modes, or evolve

export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
# Preemption and scancel send SIGTERM. SLURM then requeues the job, or means it to end; the shell only has to
# outlive the save.
terminated=0
trap 'terminated=1' TERM

srun --kill-on-bad-exit dgpe "$command" "$config" --out "$out" "${@:3}"
status=$?

# When one rank exits 75, srun may kill another that is about to, and report that signal.
if ((status > 128)) && grep -qs '"status": "interrupted"' -- "$out/result.json"; then
  status=75
fi
if ((status == 75 && !terminated && ${SLURM_RESTART_COUNT:-0} < max_restarts)); then
  # The last task of an array has the whole array's number as its SLURM_JOB_ID.
  scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
