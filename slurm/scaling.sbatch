#!/usr/bin/env bash
# The time of a step on 1, 2, 4, … of the job's GPUs, at a fixed number of walkers. It writes OUT/scaling.csv.
# Submit from an environment that has dgpe:   sbatch slurm/scaling.sbatch CONFIG OUT WALKERS [dgpe options]
# Adapt the lines marked EDIT, and add your partition and account.
#SBATCH --job-name=dgpe-scaling
#SBATCH --nodes=4                # EDIT
#SBATCH --ntasks-per-node=4      # EDIT: the GPUs of a node
#SBATCH --gpus-per-node=4        # EDIT: not --gpus-per-task, since NCCL needs the tasks to see each other's GPUs
#SBATCH --cpus-per-task=4        # EDIT
#SBATCH --mem=32G                # EDIT: for each node; dgpe refuses a run that would need more
#SBATCH --time=01:00:00          # EDIT
set -euo pipefail
usage="give CONFIG, OUT and WALKERS"
config=${1:?$usage} out=${2:?$usage} walkers=${3:?$usage}

export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
per_node=$((SLURM_NTASKS / SLURM_JOB_NUM_NODES))
# Fewer tasks than GPUs would share out all of a node's GPUs, so each takes only the one of its own number.
on_own_gpu='if [[ ${CUDA_VISIBLE_DEVICES:-} == *,* ]]; then export JAX_LOCAL_DEVICE_IDS=$SLURM_LOCALID; fi
exec "$@"'
mkdir -p "$out"
echo "tasks,devices,seconds_per_step" >"$out/scaling.csv"
for ((tasks = 1; tasks <= SLURM_NTASKS; tasks *= 2)); do
  run=$out/tasks-$tasks
  nodes=$(((tasks + per_node - 1) / per_node))
  srun --kill-on-bad-exit --nodes="$nodes" --ntasks="$tasks" --ntasks-per-node=$(((tasks + nodes - 1) / nodes)) \
    bash -c "$on_own_gpu" - dgpe run "$config" --out "$run" --set "sampling.walkers=$walkers" \
    --set evaluation.samples=65536 --set run.max_steps=66 --set run.tolerance=0 \
    --set optimizer.pcg_tolerance=0 --set optimizer.pcg_iterations=15 "${@:4}" \
    >"$run.log" 2>&1 || { cat "$run.log"; exit 1; }
  devices=$(sed -n 's/^  "devices": \([0-9]*\),$/\1/p' "$run/result.json")
  # The first six steps warm up. The second column of the history is the time.
  awk -F, -v head="$tasks,$devices" '$1 == 6 {start = $2} END {print head "," ($2 - start) / ($1 - 6)}' \
    "$run/history.csv" >>"$out/scaling.csv"
done
cat "$out/scaling.csv"
