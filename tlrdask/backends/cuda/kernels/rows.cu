// Kernels that go row by row: packed lower triangles, and norms.

__device__ inline long long packed_place(long long row, long long column) { return row * (row + 1) / 2 + column; }

// A block takes a row. `diagonal` may be null.
extern "C" __global__ void __launch_bounds__(THREADS)
pack(double* packed, double* diagonal, const double* matrix, int size) {
    const long long row = blockIdx.x;
    for (int column = threadIdx.x; column <= row; column += THREADS)
        packed[packed_place(row, column)] = matrix[row * size + column];
    if (diagonal && threadIdx.x == 0) diagonal[row] = matrix[row * size + row];
}

// A block takes a row. Above the diagonal go zeros, or the mirror image.
extern "C" __global__ void __launch_bounds__(THREADS)
unpack(void* matrix, const double* packed, int size, int single, int mirrored) {
    const long long row = blockIdx.x;
    for (int column = threadIdx.x; column < size; column += THREADS) {
        const double value =
            column <= row ? packed[packed_place(row, column)] : mirrored ? packed[packed_place(column, row)] : 0;
        if (single) static_cast<float*>(matrix)[row * size + column] = float(value);
        else static_cast<double*>(matrix)[row * size + column] = value;
    }
}

// A warp takes a row.
extern "C" __global__ void __launch_bounds__(THREADS)
squared_norms(double* norms, const void* rows, int count, int length, int single) {
    const long long row = (long long)blockIdx.x * WARPS + threadIdx.x / LANES;
    if (row >= count) return;
    double sum = 0;
    for (int i = threadIdx.x % LANES; i < length; i += LANES) {
        const double entry = load_entry(rows, row * length + i, single);
        sum += entry * entry;
    }
    for (int gap = LANES / 2; gap; gap /= 2) sum += __shfl_xor_sync(ALL_LANES, sum, gap);
    if (threadIdx.x % LANES == 0) norms[row] = sum;
}
