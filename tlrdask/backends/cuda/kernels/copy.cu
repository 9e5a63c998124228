// Ragged copies with conversion: out = scale * source, or out += that. A block moves up to 1024 entries of one copy.

struct Copy {
    void* out;
    const void* source;
    int rows, columns, out_step, source_step, first_block, unused;
};

constexpr int SIDE = 32, ENTRIES_EACH = SIDE * SIDE / THREADS;

__device__ inline void put(const Copy& op, int row, int column, Form out, bool add, double value) {
    const long long at = (long long)row * op.out_step + column;
    store_entry(op.out, at, out.single(), add ? value + load_entry(op.out, at, out.single()) : value);
}

// The entries are counted row after row, so that blocks are full whether the rows are long or short.
extern "C" __global__ void __launch_bounds__(THREADS)
copy_straight(const __grid_constant__ Table<Copy> table, double scale, int out, int source, int add) {
    const Copy op = table.of_this_block();
    const long long first = (long long)(blockIdx.x - op.first_block) * (SIDE * SIDE);
    const int top = first / op.columns, edge = first % op.columns;
    int rows[ENTRIES_EACH], columns[ENTRIES_EACH];
    double values[ENTRIES_EACH];
#pragma unroll
    for (int s = 0; s < ENTRIES_EACH; s++) {
        const unsigned at = edge + s * THREADS + threadIdx.x;
        rows[s] = top + at / op.columns, columns[s] = at % op.columns;
        const long long from = (long long)rows[s] * op.source_step + columns[s];
        values[s] = rows[s] < op.rows ? load_entry(op.source, from, Form{source}.single()) : 0;
    }
#pragma unroll
    for (int s = 0; s < ENTRIES_EACH; s++)
        if (rows[s] < op.rows) put(op, rows[s], columns[s], Form{out}, add, scale * values[s]);
}

// A square turns in shared memory, so that both the loads and the stores coalesce.
extern "C" __global__ void __launch_bounds__(THREADS)
copy_transposed(const __grid_constant__ Table<Copy> table, double scale, int out, int source, int add) {
    __shared__ double square[SIDE][SIDE + 1];
    const Copy op = table.of_this_block();
    const int patch = blockIdx.x - op.first_block, across = (op.columns + SIDE - 1) / SIDE;
    const int top = patch / across * SIDE, edge = patch % across * SIDE, x = threadIdx.x % SIDE;
#pragma unroll
    for (int s = 0; s < ENTRIES_EACH; s++) {
        const int y = threadIdx.x / SIDE + s * (THREADS / SIDE);
        if (top + x < op.rows && edge + y < op.columns)
            square[y][x] = load_entry(op.source, (long long)(edge + y) * op.source_step + top + x, Form{source}.single());
    }
    __syncthreads();
#pragma unroll
    for (int s = 0; s < ENTRIES_EACH; s++) {
        const int y = threadIdx.x / SIDE + s * (THREADS / SIDE);
        if (top + y < op.rows && edge + x < op.columns) put(op, top + y, edge + x, Form{out}, add, scale * square[x][y]);
    }
}
