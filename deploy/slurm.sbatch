#!/usr/bin/env bash
#SBATCH --job-name=tlrdask
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=01:00:00
#
# A cluster over the nodes of a job, with a worker for each GPU. Submit it from a directory that all nodes share:
#
#   INTERFACE=ib0 sbatch deploy/slurm.sbatch tlrdask factor --gpu --grid 100x100x100
#
# PROTOCOL is tls by default. PROTOCOL=ucx sends tiles from GPU to GPU, but UCX has no authentication: anyone who
# reaches INTERFACE can run code as you. So it also takes PRIVATE_NETWORK=yes.
set -euo pipefail

# Slurm runs a copy of this file, from a directory of its own.
deploy=${DEPLOY:-$SLURM_SUBMIT_DIR/deploy}
# shellcheck source=deploy/common.sh
source "$deploy/common.sh"

interface=${INTERFACE:?set INTERFACE to the network interface that joins the nodes, such as ib0}
protocol=${PROTOCOL:-tls}
open_state "$SLURM_SUBMIT_DIR"
case $protocol,${PRIVATE_NETWORK:-no} in
    tls,*) require_tls ;;
    # UCX picks NVLink and InfiniBand by itself, but only if a CUDA context exists before it starts.
    ucx,yes) export DASK_DISTRIBUTED_UCXX__CREATE_CUDA_CONTEXT=True UCX_MEMTYPE_REG_WHOLE_ALLOC_TYPES=cuda ;;
    ucx,*) echo "UCX has no authentication: set PRIVATE_NETWORK=yes if only you can reach $interface" >&2 && exit 2 ;;
    *) echo "PROTOCOL must be tls or ucx, not $protocol" >&2 && exit 2 ;;
esac

start_scheduler --protocol "$protocol" --interface "$interface"
start_workers srun --ntasks-per-node=1 --cpus-per-task="$SLURM_CPUS_ON_NODE" --cpu-bind=none \
    "${gpu_worker[@]}" --interface "$interface" --local-directory "${SPILL_DIRECTORY:-/tmp}"
run_on_cluster $((SLURM_JOB_NUM_NODES * SLURM_GPUS_ON_NODE)) "$@"
