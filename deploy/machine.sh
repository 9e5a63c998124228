#!/usr/bin/env bash
# A cluster on this machine, with a worker for each GPU. It listens on loopback, with TLS against other users.
#
#   deploy/machine.sh tlrdask factor --gpu --grid 64x64x64    run a command on it, then end it
#   deploy/machine.sh                                         keep it up until interrupted
#   CPU_WORKERS=2 deploy/machine.sh ...                       the same with CPU workers
set -euo pipefail

deploy=$(dirname "$(realpath "$0")")
# shellcheck source=deploy/common.sh
source "$deploy/common.sh"

workers=${CPU_WORKERS:-$(python -c 'from dask_cuda.utils import get_n_gpus; print(get_n_gpus())')}
((workers > 0)) || { echo "there are no GPUs here; set CPU_WORKERS to do without" >&2 && exit 1; }

open_state "${TMPDIR:-/tmp}"
require_tls
start_scheduler --protocol tls --host 127.0.0.1
if [[ -n ${CPU_WORKERS:-} ]]; then
    threads=$(($(nproc) > workers ? $(nproc) / workers : 1))
    for ((worker = 0; worker < workers; worker++)); do
        start_workers dask worker --host 127.0.0.1 --nthreads "$threads"
    done
else
    start_workers "${gpu_worker[@]}" --host 127.0.0.1
fi
run_on_cluster "$workers" "$@"
