// Batched Gaussian elimination, which picks the pivots of cross approximation. A block takes one matrix.

constexpr int HINTS = 4;

struct Reduction {
    double *matrix, *transform;
    double floor;
    int rows, columns;
};

// `pivots` has a row of `width` for each matrix.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
reduce_rows(const __grid_constant__ Table<Reduction> table, int* pivots, int width) {
    __shared__ Pivot of_warps[2][WARPS];
    const Reduction op = table.operations()[blockIdx.x];
    const long long rows = op.rows, columns = op.columns;
    const int lane = threadIdx.x % LANES, warp = threadIdx.x / LANES;
    pivots += (long long)blockIdx.x * width;
    for (int i = threadIdx.x; i < width; i += THREADS) pivots[i] = i ? -1 : 0;

    int column = 0, rank = 0;
    for (int step = 0; step < rows; step++) {
        // A warp takes a row: it eliminates the last step's pivot, and finds the norm of what is left.
        Pivot mine = {-1, step};
        for (int i = step + warp; i < rows; i += WARPS) {
            double* row = op.matrix + i * columns;
            const double* top = op.matrix + max(step - 1, 0) * columns;
            double weight = step && lane == 0 ? row[column] / top[column] : 0, sum = 0;
            for (int gap = LANES / 2; gap; gap /= 2) weight += __shfl_xor_sync(ALL_LANES, weight, gap);
            for (int j = lane; j < columns; j += LANES) {
                if (step) row[j] -= weight * top[j];
                sum += row[j] * row[j];
            }
            for (int gap = LANES / 2; gap; gap /= 2) sum += __shfl_xor_sync(ALL_LANES, sum, gap);
            mine.consider({sum, i});
        }
        const Pivot longest = best_of_block(mine, of_warps[0]);
        if (step == rank && longest.value > op.floor) rank++;
        if (step == rank + HINTS || !(longest.value > 0)) break;

        double *top = op.matrix + step * columns, *row = op.matrix + longest.row * columns;
        mine = {-1, 0};
        for (int j = threadIdx.x; j < columns; j += THREADS) mine.consider({fabs(row[j]), j});
        const Pivot largest = best_of_block(mine, of_warps[1]);
        const double scale = 1 / sqrt(largest.value);
        column = largest.row;
        if (threadIdx.x == 0) pivots[0] = rank, pivots[1 + step] = column;
        for (int j = threadIdx.x; j < columns; j += THREADS) {
            const double entry = row[j];
            row[j] = top[j], top[j] = scale * entry;
        }
        __syncthreads();

        for (int j = threadIdx.x; j < rows; j += THREADS) {
            double sum = j == step;
            for (int i = j; i < step; i++) sum -= op.matrix[i * columns + column] * op.transform[i * rows + j];
            op.transform[step * rows + j] = sum / top[column];
        }
    }
}
