#!/usr/bin/env bash
# N processes:   launch/mpirun.sh N CONFIG OUT [dgpe options]
# Further options for mpirun, such as a host file, go in MPIRUN_OPTIONS.
# To stop with a checkpoint, send SIGUSR1: after SIGTERM, Open MPI kills its ranks within a second.
set -euo pipefail
if (($# < 3)); then
  echo "usage: $0 N CONFIG OUT [dgpe options]" >&2
  exit 2
fi
read -ra options <<<"${MPIRUN_OPTIONS:-}"
# Open MPI would pin each rank, with all its threads, to one core.
if [[ $(mpirun --version 2>&1) == *"Open MPI"* ]]; then
  options+=(--bind-to none)
fi
exec mpirun -n "$1" "${options[@]}" dgpe run "$2" --out "$3" "${@:4}"
