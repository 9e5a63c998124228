// What the kernels share. The files of this folder are compiled as one text, with this one first.

constexpr int THREADS = 256;
constexpr int LANES = 32;
constexpr int WARPS = THREADS / LANES;
constexpr unsigned ALL_LANES = 0xffffffffu;

__device__ inline double infinity() { return __longlong_as_double(0x7ff0000000000000ll); }

// The operations of one launch. A short table travels among the kernel's arguments, which saves an upload.
template <class Operation>
struct Table {
    const Operation* uploaded;
    long long count;
    Operation inlined[3968 / sizeof(Operation)];

    __device__ const Operation* operations() const { return uploaded ? uploaded : inlined; }

    // Each operation takes a run of consecutive blocks. All threads search alike, so each read is a broadcast.
    __device__ const Operation& of_this_block() const {
        const Operation* all = operations();
        int low = 0, high = int(count);
        while (high - low > 1) {
            const int middle = (low + high) / 2;
            if (all[middle].first_block <= int(blockIdx.x)) low = middle;
            else high = middle;
        }
        return all[low];
    }
};

// What the operands in one place of a table share.
struct Form {
    int bits;

    __device__ bool single() const { return bits & 1; }
    __device__ bool transposed() const { return bits & 2; }
};

__device__ inline double load_entry(const void* entries, long long at, bool single) {
    return single ? double(static_cast<const float*>(entries)[at]) : static_cast<const double*>(entries)[at];
}

// In float32, entries far below any tolerance become zero, as they do on the CPU.
__device__ inline void store_entry(void* entries, long long at, bool single, double value) {
    constexpr float NEGLIGIBLE = 0x1p-36f;
    if (single) static_cast<float*>(entries)[at] = (float(value) + NEGLIGIBLE) - NEGLIGIBLE;
    else static_cast<double*>(entries)[at] = value;
}
