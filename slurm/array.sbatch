#!/usr/bin/env bash
# A scan of one key: task N solves for value number N, counted from 0, in OUT/N. Each task requeues itself alone.
# Submit from an environment that has dgpe:
#   sbatch --array=0-2 slurm/array.sbatch CONFIG OUT problem.beta "10 20 50" [dgpe options]
# Adapt the lines marked EDIT, and add your partition and account.
#SBATCH --job-name=dgpe-array
#SBATCH --nodes=1                # EDIT
#SBATCH --ntasks-per-node=1      # EDIT: the GPUs of a node, or 1 for a task per node
#SBATCH --gpus-per-node=1        # EDIT
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --cpus-per-task=4        # EDIT
#SBATCH --mem=32G                # EDIT: for each node; dgpe refuses a run that would need more
#SBATCH --time=04:00:00          # EDIT
#SBATCH --signal=USR1@120
set -uo pipefail
usage="give CONFIG, OUT, KEY and the values in one argument, separated by spaces"
config=${1:?$usage} key=${3:?$usage} task=${SLURM_ARRAY_TASK_ID:?submit with --array=0-N}
out=${2:?$usage}/$(printf %03d "$task")
read -ra values <<<"${4:?$usage}"
value=${values[task]:?there are fewer values than tasks}
max_restarts=100                 # EDIT

export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
# Preemption and scancel send SIGTERM. SLURM then requeues the job, or means it to end; the shell only has to
# outlive the save.
terminated=0
trap 'terminated=1' TERM

srun --kill-on-bad-exit dgpe run "$config" --out "$out" --set "$key=$value" "${@:5}"
status=$?

# When one rank exits 75, srun may kill another that is about to, and report that signal.
if ((status > 128)) && grep -qs '"status": "interrupted"' -- "$out/result.json"; then
  status=75
fi
if ((status == 75 && !terminated && ${SLURM_RESTART_COUNT:-0} < max_restarts)); then
  # The last task of an array has the whole array's number as its SLURM_JOB_ID.
  scontrol requeue "${SLURM_ARRAY_JOB_ID}_$task"
fi
exit "$status"
