#!/usr/bin/env bash
# One process, on every visible GPU:   launch/local.sh CONFIG OUT [dgpe options]
# To try sharding without GPUs:        CPU_DEVICES=4 launch/local.sh CONFIG OUT
set -euo pipefail
if (($# < 2)); then
  echo "usage: $0 CONFIG OUT [dgpe options]" >&2
  exit 2
fi
if [[ -n ${CPU_DEVICES:-} ]]; then
  export JAX_PLATFORMS=cpu JAX_NUM_CPU_DEVICES=$CPU_DEVICES
fi
exec dgpe run "$1" --out "$2" "${@:3}"
