// Ragged products: out = scale * left right, or out += that.
//
// A block computes one patch of one product: 16 or 64 rows by 16 or 64 columns, as the host chose for that product.
// Each thread holds 4 x 4 sums in registers, so a 64 x 64 patch takes all 256 threads. In a smaller patch they form 4
// or 16 teams, which share out the depth and add up at the end. So a small, deep product keeps every thread busy.
//
// Where a launch has too few patches for the device, the host also cuts the depth into ranges, with a block for each.

struct Product {
    void* out;
    const void *left, *right;
    int rows, columns, depth, out_step, left_step, right_step, first_block;
    short patch, ranges;
};

// What the products of a launch share.
template <class Real>
struct Batch {
    Form left, right;
    Real scale;
    bool add;
    Real* partial_sums;  // LARGEST_PATCH entries for each block, if any depth is cut.
    unsigned* arrivals;  // A zero for each of those blocks, before and after the launch.
};

constexpr int SQUARE = 16, LARGEST_PATCH = 64 * 64, SHARED_ENTRIES = LARGEST_PATCH + THREADS;

// What one instruction moves to or from shared memory.
template <class Real>
struct alignas(16) Vector {
    static constexpr int WIDTH = 16 / sizeof(Real);
    Real entries[WIDTH];
};

template <class Stored, class Real>
__device__ void convert(Stored entry, Real& converted) { converted = Real(entry); }

#ifdef __CUDA_ARCH__
// Under CuPy's -ftz a cast takes up to three instructions. Denormals cost a GPU nothing.
__device__ inline void convert(double entry, float& converted) {
    asm("cvt.rn.f32.f64 %0, %1;" : "=f"(converted) : "d"(entry));
}

__device__ inline void convert(float entry, double& converted) {
    asm("cvt.f64.f32 %0, %1;" : "=d"(converted) : "f"(entry));
}
#endif

// EXTENT rows of left, or columns of right, on their way through shared memory, CHUNK of the depth at a time.
// The threads form a 16 x 16 square, which steps across the extent and down the chunk.
template <class Real, class Stored, int EXTENT, int CHUNK>
struct Strip {
    static constexpr int ACROSS = EXTENT / SQUARE, DOWN = CHUNK / SQUARE, WIDTH = Vector<Real>::WIDTH;
    static constexpr int PITCH = EXTENT + WIDTH, SIZE = CHUNK * PITCH;

    const Stored* next;  // This thread's first entry of the next chunk.
    int extent_step, depth_step;
    int i, k;  // Its place in the square.
    int room;  // How much of the extent lies at or beyond i.
    Stored held[DOWN][ACROSS] = {};  // Unconverted, because converting would wait for the load.

    // Neighbouring threads follow the contiguous index, so that loads coalesce.
    __device__ Strip(const void* operand, int step, bool along_depth, int first, int total, int start) {
        extent_step = along_depth ? step : 1;
        depth_step = along_depth ? 1 : step;
        i = along_depth ? threadIdx.x / SQUARE : threadIdx.x % SQUARE;
        k = along_depth ? threadIdx.x % SQUARE : threadIdx.x / SQUARE;
        room = total - first - i;
        next = static_cast<const Stored*>(operand) + (long long)(first + i) * extent_step;
        next += (long long)(start + k) * depth_step;
    }

    // Only the first chunk may be short. What lies outside the operand stays zero.
    template <bool IS_FIRST>
    __device__ void fetch(int depth = CHUNK) {
#pragma unroll
        for (int down = 0; down < DOWN; down++) {
            const Stored* line = next + (long long)depth_step * (down * SQUARE);
#pragma unroll
            for (int across = 0; across < ACROSS; across++)
                if (across * SQUARE < room && (!IS_FIRST || k + down * SQUARE < depth))
                    held[down][across] = __ldg(line + (long long)extent_step * (across * SQUARE));
        }
        next += (long long)depth_step * depth;
    }

    // The four places of the extent that a thread multiplies. Those of a wide strip are the four that a thread loads.
    __device__ static int place(int thread, int slot) {
        return EXTENT == SQUARE ? 4 * thread + slot : thread + SQUARE * slot;
    }

    // Where they lie: neighbouring threads have neighbouring vectors, and so different banks.
    __device__ static int offset(int thread, int slot) {
        return EXTENT == SQUARE ? place(thread, slot) : (slot / WIDTH * SQUARE + thread) * WIDTH;
    }

    __device__ void publish(Real* shared) const {
#pragma unroll
        for (int down = 0; down < DOWN; down++) {
            Real* line = shared + (k + down * SQUARE) * PITCH;
            if constexpr (EXTENT == SQUARE) {
                convert(held[down][0], line[i]);
            } else {
#pragma unroll
                for (int slot = 0; slot < 4; slot += WIDTH) {
                    Vector<Real> vector;
#pragma unroll
                    for (int w = 0; w < WIDTH; w++) convert(held[down][slot + w], vector.entries[w]);
                    *reinterpret_cast<Vector<Real>*>(line + offset(i, slot)) = vector;
                }
            }
        }
    }

    __device__ static void take(const Real* line, int thread, Real (&values)[4]) {
#pragma unroll
        for (int slot = 0; slot < 4; slot += WIDTH) {
            const Vector<Real> vector = *reinterpret_cast<const Vector<Real>*>(line + offset(thread, slot));
#pragma unroll
            for (int w = 0; w < WIDTH; w++) values[slot + w] = vector.entries[w];
        }
    }
};

template <int ROWS, int COLUMNS>
struct Patch {
    static constexpr int TEAM = ROWS * COLUMNS / 16, TEAMS = THREADS / TEAM;
    static constexpr int CHUNK = TEAMS == 1 ? 16 : TEAMS == 4 ? 32 : 64;
    static constexpr int PITCH = COLUMNS + 1;  // Of the teams' sums in shared memory.
    static constexpr int ENTRIES_EACH = ROWS * COLUMNS / THREADS;

    int top, edge, range;

    __device__ Patch(const Product& op) {
        const unsigned mine = blockIdx.x - op.first_block, across = (op.columns + COLUMNS - 1) / COLUMNS;
        range = mine % op.ranges;
        top = mine / op.ranges / across * ROWS;
        edge = mine / op.ranges % across * COLUMNS;
    }

    // Leaves each team's sums in shared memory, as a matrix.
    template <class Real, class LeftEntry, class RightEntry>
    __device__ void sum_by_teams(const Product& op, const Batch<Real>& batch, Real* shared) const {
        using Left = Strip<Real, LeftEntry, ROWS, CHUNK>;
        using Right = Strip<Real, RightEntry, COLUMNS, CHUNK>;
        static_assert(Left::SIZE + Right::SIZE <= SHARED_ENTRIES && TEAMS * ROWS * PITCH <= SHARED_ENTRIES);

        const int length = (op.depth + op.ranges - 1) / op.ranges, start = range * length;
        const int depth = min(length, op.depth - start);
        const int team = threadIdx.x / TEAM, y = threadIdx.x % TEAM / (COLUMNS / 4), x = threadIdx.x % (COLUMNS / 4);
        Left left(op.left, op.left_step, !batch.left.transposed(), top, op.rows, start);
        Right right(op.right, op.right_step, batch.right.transposed(), edge, op.columns, start);

        Real sums[4][4] = {};
        int chunks_left = (depth - 1) / CHUNK;
        left.template fetch<true>(depth - chunks_left * CHUNK);
        right.template fetch<true>(depth - chunks_left * CHUNK);
#pragma unroll 1
        do {
            left.publish(shared);
            right.publish(shared + Left::SIZE);
            __syncthreads();
            // The next chunk arrives while this one is multiplied.
            if (chunks_left) {
                left.template fetch<false>();
                right.template fetch<false>();
            }
#pragma unroll
            for (int k = 0; k < CHUNK; k += TEAMS) {
                Real a[4], b[4];
                Left::take(shared + (k + team) * Left::PITCH, y, a);
                Right::take(shared + Left::SIZE + (k + team) * Right::PITCH, x, b);
#pragma unroll
                for (int i = 0; i < 16; i++) sums[i / 4][i % 4] += a[i / 4] * b[i % 4];
            }
            __syncthreads();
        } while (chunks_left--);

#pragma unroll
        for (int i = 0; i < 16; i++)
            shared[(team * ROWS + Left::place(y, i / 4)) * PITCH + Right::place(x, i % 4)] = sums[i / 4][i % 4];
    }

    // The last of a patch's blocks to arrive adds up all their sums, in the order of the ranges. False for the others.
    template <class Real>
    __device__ bool add_ranges(int ranges, const Batch<Real>& batch, Real (&sums)[ENTRIES_EACH]) const {
        __shared__ bool is_last;
        const int first_block = blockIdx.x - range;
        Real* parts = batch.partial_sums + first_block * LARGEST_PATCH + threadIdx.x;
#pragma unroll
        for (int s = 0; s < ENTRIES_EACH; s++) {
            parts[range * LARGEST_PATCH + s * THREADS] = sums[s];
            sums[s] = 0;
        }
        __threadfence();
        __syncthreads();
        // The count wraps to zero with the last arrival.
        if (threadIdx.x == 0) is_last = atomicInc(batch.arrivals + first_block, ranges - 1) == ranges - 1u;
        __syncthreads();
        if (!is_last) return false;
        __threadfence();
#pragma unroll 1
        for (int r = 0; r < ranges; r++, parts += LARGEST_PATCH) {
            // Volatile, since this multiprocessor's cache does not see what the others write.
#pragma unroll
            for (int s = 0; s < ENTRIES_EACH; s++) sums[s] += static_cast<const volatile Real*>(parts)[s * THREADS];
        }
        return true;
    }

    // The teams add up in a fixed order, so results repeat, and neighbouring threads write neighbouring entries.
    template <class Real>
    __device__ void store(const Product& op, const Batch<Real>& batch, const Real* shared) const {
        constexpr int APART = THREADS / COLUMNS;
        const int r = threadIdx.x / COLUMNS, c = threadIdx.x % COLUMNS;
        Real sums[ENTRIES_EACH];
#pragma unroll
        for (int s = 0; s < ENTRIES_EACH; s++) {
            const Real* parts = shared + (r + s * APART) * PITCH + c;
            sums[s] = parts[0];
#pragma unroll
            for (int team = 1; team < TEAMS; team++) sums[s] += parts[team * ROWS * PITCH];
        }
        if (op.ranges > 1 && !add_ranges(op.ranges, batch, sums)) return;
        if (edge + c >= op.columns) return;

        const int room = op.rows - top - r;
        Real* out = static_cast<Real*>(op.out) + (long long)(top + r) * op.out_step + edge + c;
        const long long stride = (long long)op.out_step * APART;
        Real before[ENTRIES_EACH] = {};
        if (batch.add) {
            const Real* old = out;
#pragma unroll
            for (int s = 0; s < ENTRIES_EACH; s++, old += stride)
                if (s * APART < room) before[s] = *old;
        }
#pragma unroll
        for (int s = 0; s < ENTRIES_EACH; s++, out += stride)
            if (s * APART < room) *out = before[s] + batch.scale * sums[s];
    }
};

// Each pair of types has a loop of its own, which converts only what it must.
template <int ROWS, int COLUMNS, class Real>
__device__ void multiply_patch(const Product& op, const Batch<Real>& batch, Real* shared) {
    const Patch<ROWS, COLUMNS> patch(op);
    const bool left = batch.left.single(), right = batch.right.single();
    if (left && right) patch.template sum_by_teams<Real, float, float>(op, batch, shared);
    else if (left) patch.template sum_by_teams<Real, float, double>(op, batch, shared);
    else if (right) patch.template sum_by_teams<Real, double, float>(op, batch, shared);
    else patch.template sum_by_teams<Real, double, double>(op, batch, shared);
    __syncthreads();
    patch.store(op, batch, shared);
}

template <class Real>
__device__ void multiply(const Product& op, const Batch<Real>& batch) {
    __shared__ __align__(16) Real shared[SHARED_ENTRIES];
    switch (op.patch) {
        case 0: return multiply_patch<16, 16>(op, batch, shared);
        case 1: return multiply_patch<16, 64>(op, batch, shared);
        case 2: return multiply_patch<64, 16>(op, batch, shared);
        default: return multiply_patch<64, 64>(op, batch, shared);
    }
}

extern "C" __global__ void __launch_bounds__(THREADS, 2) multiply_single(
    const __grid_constant__ Table<Product> table, float scale, int left, int right, int add, void* partial_sums,
    unsigned* arrivals
) {
    const Batch<float> batch = {{left}, {right}, scale, add != 0, static_cast<float*>(partial_sums), arrivals};
    multiply(table.of_this_block(), batch);
}

extern "C" __global__ void __launch_bounds__(THREADS, 2) multiply_double(
    const __grid_constant__ Table<Product> table, double scale, int left, int right, int add, void* partial_sums,
    unsigned* arrivals
) {
    const Batch<double> batch = {{left}, {right}, scale, add != 0, static_cast<double*>(partial_sums), arrivals};
    multiply(table.of_this_block(), batch);
}
