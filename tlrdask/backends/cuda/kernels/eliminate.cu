// Batched pivoted Cholesky G = F' F, with the transform T such that T G = F. A block takes one matrix.

struct Elimination {
    const double* gram;
    double *factor, *transform;
    double floor;
    int size, most;
};

struct Pivot {
    double value;
    int row;

    __device__ void consider(Pivot other) {
        if (other.value > value || (other.value == value && other.row < row)) *this = other;
    }
};

// The largest of the block, the first of equals, for every thread. It also orders the block's writes before its reads.
__device__ inline Pivot best_of_block(Pivot mine, Pivot (&of_warps)[WARPS]) {
    for (int gap = LANES / 2; gap; gap /= 2)
        mine.consider({__shfl_xor_sync(ALL_LANES, mine.value, gap), __shfl_xor_sync(ALL_LANES, mine.row, gap)});
    if (threadIdx.x % LANES == 0) of_warps[threadIdx.x / LANES] = mine;
    __syncthreads();
    for (int warp = 0; warp < WARPS; warp++) mine.consider(of_warps[warp]);
    return mine;
}

// `pivots` and the scratch `remainders` have a row of `width` for each matrix.
extern "C" __global__ void __launch_bounds__(THREADS, 2) eliminate(
    const __grid_constant__ Table<Elimination> table, double* pivots, double* remainders, double resolution, int width
) {
    // Steps use the two halves in turn, so that one barrier a step is enough.
    __shared__ Pivot of_warps[2][WARPS];
    const Elimination op = table.operations()[blockIdx.x];
    const long long size = op.size;
    const double infinity = __longlong_as_double(0x7ff0000000000000ll);
    const Pivot none = {-infinity, 0};
    pivots += (long long)blockIdx.x * width, remainders += (long long)blockIdx.x * width;

    // Thread t alone touches the places t, t + THREADS, ... of both.
    Pivot mine = none;
    for (int i = threadIdx.x; i < width; i += THREADS) pivots[i] = 0;
    for (int i = threadIdx.x; i < size; i += THREADS) {
        const double entry = remainders[i] = op.gram[i * size + i];
        mine.consider({fabs(entry) < infinity ? entry : infinity, i});
    }

    double floor = op.floor;
    int rank = 0;
    for (;; rank++) {
        const Pivot pivot = best_of_block(mine, of_warps[rank % 2]);
        if (pivot.value == infinity) {
            if (threadIdx.x == 0) pivots[0] = __longlong_as_double(0x7ff8000000000000ll);
            break;
        }
        if (rank >= min(op.size, op.most) || pivot.value <= floor) break;
        floor = fmax(floor, resolution * pivot.value);
        const double scale = 1 / sqrt(pivot.value);
        mine = none;
        for (int i = threadIdx.x; i < size; i += THREADS) {
            double f = op.gram[pivot.row * size + i], t = i == pivot.row;
#pragma unroll 4
            for (int s = 0; s < rank; s++) {
                const double weight = op.factor[s * size + pivot.row];
                f -= weight * op.factor[s * size + i], t -= weight * op.transform[s * size + i];
            }
            op.factor[rank * size + i] = f *= scale, op.transform[rank * size + i] = t * scale;
            if (i == pivot.row) pivots[i] = pivot.value;
            const double remainder = remainders[i] = (i == pivot.row ? 0 : remainders[i]) - f * f;
            mine.consider({remainder, i});
        }
    }
    for (long long at = rank * size + threadIdx.x; at < size * size; at += THREADS) op.factor[at] = op.transform[at] = 0;
}
