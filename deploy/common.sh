# shellcheck shell=bash
# What machine.sh and slurm.sbatch share. They set $deploy to this directory.

started=()

stop_cluster() {
    local i
    # Workers first, so that they can take leave of the scheduler.
    for ((i = ${#started[@]} - 1; i >= 0; i--)); do
        kill "${started[i]}" 2>/dev/null || true
        wait "${started[i]}" 2>/dev/null || true
    done
    rm -f "$state"/{scheduler.json,ca.pem,cert.pem,key.pem}
    rmdir "$state" 2>/dev/null || true
}

# Makes the private directory $state under the given one, and has the cluster end with this script.
open_state() {
    state=$(mktemp -d "$(realpath "$1")/tlrdask-XXXXXX")
    trap stop_cluster EXIT
    trap 'exit 130' INT
    trap 'exit 143' TERM
}

# Every Dask process started from here on, the client included, insists on TLS with a new certificate.
require_tls() {
    "${deploy:?}/certificates.sh" "$state"
    export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$state/ca.pem
    local role
    for role in SCHEDULER WORKER CLIENT; do
        export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$state/cert.pem"
        export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$state/key.pem"
    done
}

# Dashboards have no authentication, so they stay on loopback.
start_scheduler() {
    dask scheduler --port 0 --dashboard-address "127.0.0.1:${DASHBOARD_PORT:-8787}" \
        --preload tlrdask.cluster.preload --scheduler-file "$state/scheduler.json" "$@" &
    started+=($!)
    until grep -qs '^}' "$state/scheduler.json"; do
        kill -0 "${started[0]}" 2>/dev/null || { echo "the scheduler did not start" >&2 && exit 1; }
        sleep 0.1
    done
    address=$(sed -n 's/^  "address": "\(.*\)",\{0,1\}$/\1/p' "$state/scheduler.json")
}

# Starts a worker command in the background, joined to the scheduler.
start_workers() {
    "$@" --no-dashboard --dashboard-address 127.0.0.1:0 --death-timeout 120 "$address" &
    started+=($!)
}

# Once that many workers are there, runs the command; without one, keeps the cluster up.
run_on_cluster() {
    local workers=$1
    shift
    export TLRDASK_SCHEDULER_FILE=$state/scheduler.json DASK_SCHEDULER_ADDRESS=$address
    # Rows are dealt out when a graph is built, so the job must not start ahead of its workers.
    python -c 'import sys, distributed; distributed.Client().wait_for_workers(int(sys.argv[1]), 600)' "$workers"
    if (($#)); then
        "$@"
    else
        echo "Ready. Join with: --scheduler-file $state/scheduler.json" \
            "${DASK_DISTRIBUTED__COMM__TLS__CA_FILE:+--tls-ca-file $state/ca.pem --tls-cert $state/cert.pem --tls-key $state/key.pem}"
        wait "${started[0]}"
    fi
}

# Results spill to the host at 70% of a GPU, which leaves the rest of the pool to batches.
# shellcheck disable=SC2034
gpu_worker=(dask cuda worker --rmm-pool-size 0.9 --set-rmm-allocator-for-libs cupy --device-memory-limit 0.7)
