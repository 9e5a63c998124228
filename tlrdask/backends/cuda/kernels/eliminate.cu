// Batched pivoted Cholesky G = F' F, and the transform T such that T G = F.
//
// `eliminate` finds F, with a block for each matrix. It is blocked as LAPACK's dpstrf is: a step looks back only over
// the *panel* of the last few rows of F, in shared memory, and a full panel is subtracted from the rest of the matrix
// at once. Nothing is swapped. The upper triangle of that rest lies where T will.
//
// `solve_transforms` then finds T by forward substitution, with a block for every 32 of its columns.

struct Elimination {
    const double* gram;
    double *factor, *transform;
    double floor;
    int size, most;  // Entries are counted in 32 bits, which is enough for 32 GiB.
};

// A matrix's part of the scratch, which has the room of 3 * width doubles for each.
struct Progress {
    double* remainders;  // Of the diagonal.
    int* places;  // For each row, its place among those that remain, or -1 once it has been a pivot.
    int* remaining;  // The row in each of those places, when a panel is full.
    int* order;  // The pivot of each step.
    int* rank;

    __device__ Progress(double* scratch, long long matrix, int width) {
        remainders = scratch + 3 * matrix * width;
        places = reinterpret_cast<int*>(remainders + width);
        remaining = places + width;
        order = remaining + width;
        rank = order + width;
    }
};

struct Pivot {
    double value;
    int row;

    __device__ void consider(Pivot other) {
        if (other.value > value || (other.value == value && other.row < row)) *this = other;
    }

    __device__ void consider_lanes(int lanes) {
        for (int gap = lanes / 2; gap; gap /= 2)
            consider({__shfl_xor_sync(ALL_LANES, value, gap), __shfl_xor_sync(ALL_LANES, row, gap)});
    }
};

// The largest of the block, the first of equals, for every thread. It also orders the block's writes before its reads.
// The number of warps is a power of two.
__device__ inline Pivot best_of_block(Pivot mine, Pivot* of_warps) {
    const int warps = blockDim.x / LANES;
    mine.consider_lanes(LANES);
    if (threadIdx.x % LANES == 0) of_warps[threadIdx.x / LANES] = mine;
    __syncthreads();
    mine = of_warps[threadIdx.x & (warps - 1)];
    mine.consider_lanes(warps);
    return mine;
}

constexpr int MOST_ELIMINATING = 512, PANEL_ENTRIES = 6000, TALLEST_PANEL = 32, LOWEST_PANEL = 6;

// transform = rest - panel' panel, in the upper triangle of the `count` rows that remain.
// A warp takes 16 rows by 32 columns at a time, and each of its threads 4 x 4 of those.
__device__ inline void subtract_panel(
    const Elimination& op, const double* rest, const double* panel, int height, const int* remaining, int count
) {
    const int lane = threadIdx.x % LANES, down = (count + 15) / 16, across = (count + 31) / 32;
    for (int patch = threadIdx.x / LANES; patch < down * across; patch += blockDim.x / LANES) {
        const int top = patch % down * 16, edge = patch / down * 32;
        if (top >= edge + 32) continue;
        // Beyond the last row, a thread repeats that one and stores nothing.
        const int y = top + lane / 8, x = edge + lane % 8;
        unsigned rows[4], columns[4];
#pragma unroll
        for (int s = 0; s < 4; s++) {
            rows[s] = remaining[min(y + 4 * s, count - 1)];
            columns[s] = remaining[min(x + 8 * s, count - 1)];
        }
        double sums[16];
#pragma unroll
        for (int i = 0; i < 16; i++) sums[i] = rest[rows[i / 4] * op.size + columns[i % 4]];
#pragma unroll 2
        for (int s = 0; s < height; s++) {
            const double* line = panel + s * op.size;
            double a[4], b[4];
#pragma unroll
            for (int i = 0; i < 4; i++) {
                a[i] = line[rows[i]];
                b[i] = line[columns[i]];
            }
#pragma unroll
            for (int i = 0; i < 16; i++) sums[i] -= a[i / 4] * b[i % 4];
        }
#pragma unroll
        for (int i = 0; i < 16; i++)
            if (y + 4 * (i / 4) < count && x + 8 * (i % 4) < count)
                op.transform[rows[i / 4] * op.size + columns[i % 4]] = sums[i];
    }
}

// Returns the rank. Where the rows are too long for shared memory, the panel is read from F itself.
// Thread t alone touches the rows t, t + blockDim.x, ... of `pivots`, the remainders and the places.
template <bool IS_SHARED>
__device__ int take_steps(
    const Elimination& op, const Progress& progress, double* pivots, double resolution, Pivot mine, double* shared
) {
    // Steps use the two halves in turn, so that one barrier a step is enough.
    __shared__ Pivot of_warps[2][MOST_ELIMINATING / LANES];
    const int size = op.size, full = IS_SHARED ? min(TALLEST_PANEL, PANEL_ENTRIES / max(size, 1)) : TALLEST_PANEL;
    const double* rest = op.gram;
    double* panel = IS_SHARED ? shared : op.factor;
    double floor = op.floor;
    for (int rank = 0, height = 0;; rank++, height++) {
        const Pivot pivot = best_of_block(mine, of_warps[rank % 2]);
        if (pivot.value == infinity()) {
            if (threadIdx.x == 0) pivots[0] = __longlong_as_double(0x7ff8000000000000ll);
            return rank;
        }
        if (rank >= op.most || pivot.value <= floor) return rank;
        if (height == full) {
            for (int i = threadIdx.x; i < size; i += blockDim.x)
                if (progress.places[i] >= 0) progress.remaining[progress.places[i]] = i;
            __syncthreads();
            subtract_panel(op, rest, panel, height, progress.remaining, size - rank);
            __syncthreads();
            rest = op.transform;
            if (!IS_SHARED) panel += height * size;
            height = 0;
        }

        floor = fmax(floor, resolution * pivot.value);
        const double scale = 1 / sqrt(pivot.value);
        mine = {-infinity(), 0};
        for (int i = threadIdx.x; i < size; i += blockDim.x) {
            // The three loads go out together, though rows that have been pivots do not need them all.
            const double entry = rest[(long long)min(i, pivot.row) * size + max(i, pivot.row)];
            const double remainder = progress.remainders[i];
            const int place = progress.places[i];
            double earlier = 0;
#pragma unroll 4
            for (int s = 0; s < height; s++) earlier += panel[s * size + pivot.row] * panel[s * size + i];
            const double f = place < 0 ? 0 : (entry - earlier) * scale;
            op.factor[(long long)rank * size + i] = f;
            if (IS_SHARED) panel[height * size + i] = f;
            if (i == pivot.row) {
                pivots[i] = pivot.value;
                progress.order[rank] = i;
                progress.places[i] = -1;
            } else if (place >= 0) {
                progress.places[i] = place - (i > pivot.row);
                mine.consider({progress.remainders[i] = remainder - f * f, i});
            }
        }
    }
}

// `pivots` has a row of `width` for each matrix.
extern "C" __global__ void __launch_bounds__(MOST_ELIMINATING) eliminate(
    const __grid_constant__ Table<Elimination> table, double* pivots, double* scratch, double resolution, int width
) {
    __shared__ double panel[PANEL_ENTRIES];
    const Elimination op = table.operations()[blockIdx.x];
    const Progress progress(scratch, blockIdx.x, width);
    pivots += (long long)blockIdx.x * width;

    Pivot mine = {-infinity(), 0};
    for (int i = threadIdx.x; i < width; i += blockDim.x) pivots[i] = 0;
    for (int i = threadIdx.x; i < op.size; i += blockDim.x) {
        const double entry = progress.remainders[i] = op.gram[(long long)i * op.size + i];
        progress.places[i] = i;
        mine.consider({fabs(entry) < infinity() ? entry : infinity(), i});
    }
    const int rank = op.size * LOWEST_PANEL <= PANEL_ENTRIES
        ? take_steps<true>(op, progress, pivots, resolution, mine, panel)
        : take_steps<false>(op, progress, pivots, resolution, mine, panel);
    if (threadIdx.x == 0) *progress.rank = rank;
}

// With p the pivot of step t and d its value, T[t] = (I[p] - sum over s < t of F[s, p] T[s]) / sqrt(d).
// A block goes down its columns a square at a time, and each thread has four rows of one column of the square.
// It also clears its columns of the rows from the rank on, in F and in T.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
solve_transforms(const __grid_constant__ Table<Elimination> table, double* pivots, double* scratch, int width) {
    constexpr int SIDE = LANES, ROWS_EACH = SIDE / WARPS;
    __shared__ double weights[SIDE][SIDE];  // F[s, p], for the s of one square and the p of another.
    __shared__ double square[SIDE][SIDE];  // Of T.
    __shared__ double scales[SIDE];
    const int strips = (width + SIDE - 1) / SIDE, matrix = blockIdx.x / strips, edge = blockIdx.x % strips * SIDE;
    const Elimination op = table.operations()[matrix];
    if (edge >= op.size) return;
    const Progress progress(scratch, matrix, width);
    const int rank = *progress.rank, x = threadIdx.x % SIDE, y = threadIdx.x / SIDE * ROWS_EACH, column = edge + x;
    const long long size = op.size;

    for (int top = 0; top < rank; top += SIDE) {
        const int height = min(SIDE, rank - top), pivot = progress.order[top + min(x, height - 1)];
        double sums[ROWS_EACH];
#pragma unroll
        for (int r = 0; r < ROWS_EACH; r++) sums[r] = y + r < height && progress.order[top + y + r] == column;
        for (int first = 0; first < top; first += SIDE) {
#pragma unroll
            for (int r = 0; r < ROWS_EACH; r++) {
                weights[y + r][x] = op.factor[(first + y + r) * size + pivot];
                square[y + r][x] = column < size ? op.transform[(first + y + r) * size + column] : 0;
            }
            __syncthreads();
#pragma unroll 8
            for (int s = 0; s < SIDE; s++) {
#pragma unroll
                for (int r = 0; r < ROWS_EACH; r++) sums[r] -= weights[s][y + r] * square[s][x];
            }
            __syncthreads();
        }

        // The triangle of these steps. The first warp solves with it, a column for each thread.
#pragma unroll
        for (int r = 0; r < ROWS_EACH; r++) {
            if (y + r < height) weights[y + r][x] = op.factor[(top + y + r) * size + pivot];
            square[y + r][x] = sums[r];
        }
        if (y == 0) scales[x] = 1 / sqrt(pivots[(long long)matrix * width + pivot]);
        __syncthreads();
        if (y == 0 && column < size) {
            for (int t = 0; t < height; t++) {
                double sum = square[t][x];
#pragma unroll 8
                for (int s = 0; s < t; s++) sum -= weights[s][t] * square[s][x];
                op.transform[(top + t) * size + column] = square[t][x] = sum * scales[t];
            }
        }
        __syncthreads();
    }
    if (column >= size) return;
    for (int t = rank + threadIdx.x / SIDE; t < size; t += WARPS)
        op.factor[t * size + column] = op.transform[t * size + column] = 0;
}
