// Ragged products: out = scale * left right, or out += that.
//
// A block computes one patch of one product: 16 or 64 rows by 16 or 64 columns, as the host chose for that product.
// Each thread holds 4 x 4 sums in registers, so a 64 x 64 patch takes all 256 threads. In a smaller patch they form 4
// or 16 teams, which share out the depth and add up at the end. So a small, deep product keeps every thread busy.

struct Product {
    void* out;
    const void *left, *right;
    int rows, columns, depth, out_step, left_step, right_step, first_block, patch;
};

constexpr int SHARED_ENTRIES = 16 * (THREADS + 8);

template <class Real>
struct alignas(2 * sizeof(Real)) Pair {
    Real first, second;
};

// EXTENT rows of left, or columns of right, on their way through shared memory, CHUNK of the depth at a time.
template <class Real, int EXTENT, int CHUNK>
struct Strip {
    static constexpr int SHARE = EXTENT * CHUNK / THREADS, PITCH = EXTENT + 2, SIZE = CHUNK * PITCH;

    const char* next;  // This thread's first entry of the next chunk.
    int step, room;  // How much of the extent lies at or beyond that entry.
    bool single, along_depth;  // Which index is contiguous. Neighbouring threads follow it, so loads coalesce.
    unsigned long long held[SHARE];  // Unconverted, because converting would wait for the load.

    __device__ Strip(const void* operand, int step, int first, int total, bool single, bool along_depth)
        : step(step), single(single), along_depth(along_depth) {
        const int t = threadIdx.x;
        const long long i = first + (along_depth ? t / CHUNK : t % EXTENT);
        const long long at = along_depth ? i * step + t % CHUNK : t / EXTENT * (long long)step + i;
        room = total - i;
        next = static_cast<const char*>(operand) + at * (single ? 4 : 8);
    }

    // A thread's entries are some stored rows apart. What lies outside the operand counts as zero.
    template <class Bits>
    __device__ void load(int depth) {
        const int t = threadIdx.x, apart = along_depth ? THREADS / CHUNK : THREADS / EXTENT;
        const bool inside = along_depth ? t % CHUNK < depth : room > 0;
        const int lines = !inside ? 0 : along_depth ? room : depth - t / EXTENT;
        const Bits* from = reinterpret_cast<const Bits*>(next);
#pragma unroll
        for (int s = 0; s < SHARE; s++, from += (long long)apart * step) held[s] = s * apart < lines ? *from : 0;
        next = reinterpret_cast<const char*>(along_depth ? reinterpret_cast<const Bits*>(next) + CHUNK : from);
    }

    __device__ void fetch(int depth_left) {
        if (single) load<unsigned>(depth_left);
        else load<unsigned long long>(depth_left);
    }

    __device__ void publish(Real* shared) const {
        const int t = threadIdx.x;
        const int first = along_depth ? t % CHUNK * PITCH + t / CHUNK : t / EXTENT * PITCH + t % EXTENT;
        const int stride = along_depth ? THREADS / CHUNK : THREADS / EXTENT * PITCH;
#pragma unroll
        for (int s = 0; s < SHARE; s++)
            shared[first + s * stride] =
                single ? Real(__uint_as_float(unsigned(held[s]))) : Real(__longlong_as_double(held[s]));
    }

    // A thread's four places are two pairs, half a strip apart: wide loads, and no two threads on one bank.
    __device__ static int holder(int place) { return place % (EXTENT / 2) / 2; }
    __device__ static int slot(int place) { return place / (EXTENT / 2) * 2 + place % 2; }

    __device__ static void take(const Real* shared, int k, int thread, Real (&values)[4]) {
        const Pair<Real>* pairs = reinterpret_cast<const Pair<Real>*>(shared + k * PITCH);
        const Pair<Real> low = pairs[thread], high = pairs[thread + EXTENT / 4];
        values[0] = low.first, values[1] = low.second, values[2] = high.first, values[3] = high.second;
    }
};

template <class Real, int ROWS, int COLUMNS>
__device__ void multiply_patch(const Product& op, Form left_form, Form right_form, Real scale, bool add, Real* shared) {
    constexpr int TEAM = ROWS * COLUMNS / 16, TEAMS = THREADS / TEAM, CHUNK = TEAMS == 16 ? 64 : 16;
    using Left = Strip<Real, ROWS, CHUNK>;
    using Right = Strip<Real, COLUMNS, CHUNK>;
    static_assert(Left::SIZE + Right::SIZE <= SHARED_ENTRIES, "the strips fit where the teams add up");

    const int mine = blockIdx.x - op.first_block, across = (op.columns + COLUMNS - 1) / COLUMNS;
    const int top = mine / across * ROWS, edge = mine % across * COLUMNS;
    const int team = threadIdx.x / TEAM, y = threadIdx.x % TEAM / (COLUMNS / 4), x = threadIdx.x % (COLUMNS / 4);
    Left left(op.left, op.left_step, top, op.rows, left_form.single(), !left_form.transposed());
    Right right(op.right, op.right_step, edge, op.columns, right_form.single(), right_form.transposed());

    Real sums[4][4] = {};
    left.fetch(op.depth), right.fetch(op.depth);
#pragma unroll 1
    for (int depth = op.depth; depth > 0; depth -= CHUNK) {
        left.publish(shared), right.publish(shared + Left::SIZE);
        __syncthreads();
        // The next chunk arrives while this one is multiplied.
        left.fetch(depth - CHUNK), right.fetch(depth - CHUNK);
        // Unrolled in float64, this loop would spill registers.
#pragma unroll(sizeof(Real) == 4 ? 4 : 1)
        for (int k = team; k < min(CHUNK, depth); k += TEAMS) {
            Real a[4], b[4];
            Left::take(shared, k, y, a), Right::take(shared + Left::SIZE, k, x, b);
#pragma unroll
            for (int i = 0; i < 16; i++) sums[i / 4][i % 4] += a[i / 4] * b[i % 4];
        }
        __syncthreads();
    }

    // The teams add up in a fixed order, so results repeat, and neighbouring threads write neighbouring entries.
    constexpr int PITCH = THREADS + (COLUMNS == 16 ? 4 : 8);
#pragma unroll
    for (int i = 0; i < 16; i++) shared[i * PITCH + threadIdx.x] = sums[i / 4][i % 4];
    __syncthreads();
    for (int at = threadIdx.x; at < ROWS * COLUMNS; at += THREADS) {
        const int r = at / COLUMNS, c = at % COLUMNS, row = top + r, column = edge + c;
        if (row >= op.rows || column >= op.columns) continue;
        const Real* parts =
            shared + (4 * Left::slot(r) + Right::slot(c)) * PITCH + Left::holder(r) * (COLUMNS / 4) + Right::holder(c);
        Real sum = 0;
#pragma unroll
        for (int t = 0; t < TEAMS; t++) sum += parts[t * TEAM];
        Real& entry = static_cast<Real*>(op.out)[(long long)row * op.out_step + column];
        entry = add ? entry + scale * sum : scale * sum;
    }
}

template <class Real>
__device__ void multiply(const Product& op, Form left, Form right, Real scale, bool add, Real* shared) {
    switch (op.patch) {
        case 0: return multiply_patch<Real, 16, 16>(op, left, right, scale, add, shared);
        case 1: return multiply_patch<Real, 16, 64>(op, left, right, scale, add, shared);
        case 2: return multiply_patch<Real, 64, 16>(op, left, right, scale, add, shared);
        default: return multiply_patch<Real, 64, 64>(op, left, right, scale, add, shared);
    }
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
multiply_single(const __grid_constant__ Table<Product> table, double scale, int left, int right, int add) {
    __shared__ __align__(16) float shared[SHARED_ENTRIES];
    multiply(table.of_this_block(), Form{left}, Form{right}, float(scale), add, shared);
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
multiply_double(const __grid_constant__ Table<Product> table, double scale, int left, int right, int add) {
    __shared__ __align__(16) double shared[SHARED_ENTRIES];
    multiply(table.of_this_block(), Form{left}, Form{right}, scale, add, shared);
}
