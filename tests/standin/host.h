// Lets CUDA C++ run on the host. A block's threads are fibres, and each runs alone until it has to wait for others.
// That is the most hostile order CUDA allows, so a missing barrier gives a wrong result. Every other block runs
// its threads backwards.
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <algorithm>
#include <utility>

#define __global__
#define __device__
#define __grid_constant__
#define __launch_bounds__(...)
#define __shared__ static
#define __ldg(address) (*(address))
#define __align__(bytes) __attribute__((aligned(bytes)))
#define SWITCHES __attribute__((noipa, no_sanitize_address))

using std::max;
using std::min;

static struct { unsigned x; } threadIdx, blockIdx, blockDim;

template <class To, class From>
static To same_bits(From from) {
    To to;
    memcpy(&to, &from, sizeof to);
    return to;
}
#define __uint_as_float same_bits<float, unsigned>
#define __double_as_longlong same_bits<long long, double>
#define __longlong_as_double same_bits<double, long long>

namespace host {

enum State { RUNS, AT_SHUFFLE, AT_BARRIER, DONE };
constexpr int MOST_THREADS = 1024, WARP = 32, STACK_BYTES = 64 * 1024;

static struct Fibre {
    void* place[5];
    State state;
    bool started;
    int shuffles;
    char offered[2][8];
} fibres[MOST_THREADS];
static void* scheduler[5];
static void (*body)(void**);
static void** arguments;
static unsigned fences;
static bool has_signalled_early;

SWITCHES static void jump(void** place) { __builtin_longjmp(place, 1); }

SWITCHES static void pause(State state) {
    fibres[threadIdx.x].state = state;
    if (!__builtin_setjmp(fibres[threadIdx.x].place)) jump(scheduler);
}

static void live() {
    for (;;) body(arguments), pause(DONE);
}

SWITCHES static void start(int thread) {
    static ucontext_t context;
    getcontext(&context);
    // Staggered, or the tops of all stacks would compete for one set of the cache.
    context.uc_stack.ss_sp = malloc(STACK_BYTES), context.uc_stack.ss_size = STACK_BYTES - thread % 64 * 320;
    makecontext(&context, live, 0);
    fibres[thread].started = true;
    setcontext(&context);
}

SWITCHES static void resume(int thread) {
    threadIdx.x = thread;
    if (!__builtin_setjmp(scheduler)) fibres[thread].started ? jump(fibres[thread].place) : start(thread);
}

// False if threads that must meet do not.
static bool run_block(int threads, bool backwards) {
    for (int t = 0; t < threads; t++) fibres[t].shuffles = 0;
    fences = 0;
    has_signalled_early = false;
    for (;;) {
        for (int first = 0; first < threads; first += WARP) {
            State state;
            do {
                for (int t = first; t < first + WARP; t++) resume(backwards ? threads - 1 - t : t);
                const Fibre* warp = fibres + (backwards ? threads - WARP - first : first);
                state = warp->state;
                for (int lane = 0; lane < WARP; lane++)
                    if (warp[lane].state != state) return false;
            } while (state == AT_SHUFFLE);
        }
        for (int t = 0; t < threads; t++)
            if (fibres[t].state != fibres[0].state) return false;
        if (fibres[0].state == DONE) return !has_signalled_early;
    }
}

template <class... Types, size_t... I>
static void call(void (*kernel)(Types...), void** values, std::index_sequence<I...>) {
    kernel(*static_cast<Types*>(values[I])...);
}

// 0, or 1 for arguments of the wrong sizes, or 2 for threads that diverge at a barrier.
template <auto kernel, class... Types>
static int launch(void (*)(Types...), int blocks, int threads, int count, const int* sizes, void** values) {
    static unsigned turn;
    const int expected[] = {int(sizeof(Types))...};
    if (count != sizeof...(Types) || memcmp(sizes, expected, sizeof expected)) return 1;
    body = [](void** values) { call(kernel, values, std::index_sequence_for<Types...>()); };
    arguments = values;
    blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < unsigned(blocks); blockIdx.x++)
        if (!run_block(threads, turn++ % 2)) {
            for (Fibre& fibre : fibres) fibre.started = false;
            return 2;
        }
    return 0;
}

}  // namespace host

static void __syncthreads() { host::pause(host::AT_BARRIER); }

static void __threadfence() { host::fences++; }

// It tells other blocks that this one's writes are there. Blocks run in turn and could not notice, so this checks.
static unsigned atomicInc(unsigned* count, unsigned last) {
    host::has_signalled_early |= host::fences < blockDim.x;
    return std::exchange(*count, *count >= last ? 0 : *count + 1);
}

template <class T>
static T __shfl_xor_sync(unsigned, T value, int gap) {
    const int half = host::fibres[threadIdx.x].shuffles++ % 2;
    memcpy(host::fibres[threadIdx.x].offered[half], &value, sizeof value);
    host::pause(host::AT_SHUFFLE);
    memcpy(&value, host::fibres[threadIdx.x ^ gap].offered[half], sizeof value);
    return value;
}

#define EXPORT(kernel)                                                                                  \
    extern "C" int launch_##kernel(int blocks, int threads, int count, const int* sizes, void** values) { \
        return host::launch<kernel>(kernel, blocks, threads, count, sizes, values);                     \
    }
