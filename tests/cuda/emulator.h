// Runs CUDA kernels on the host, for tests only.
//
// Each thread of a block is a fiber. One warp at a time runs as far ahead as it can, lane by lane,
// so a missing barrier shows. Warp operations wait for all 32 lanes, and barriers for the whole
// block; threads that wait at different places, or for threads that have ended, are an error.

#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <functional>
#include <numeric>
#include <random>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

static struct { unsigned x; } threadIdx, blockIdx, blockDim;

namespace emulator {

enum State { DONE, AT_WARP, AT_BARRIER };

struct Fiber {
    void* resume[5];
    bool started;
    State state;
    int line, turn;
    unsigned long long sent[2];  // two turns, so that no lane overwrites what another has to read
};

static Fiber fibers[1024];
static void* scheduler[5];
static std::function<void()> body;

#define UNCHECKED __attribute__((noinline, no_sanitize("address")))

UNCHECKED static void jump(void** to) { __builtin_longjmp(to, 1); }

UNCHECKED static void wait_at(State state, int line) {
    Fiber& fiber = fibers[threadIdx.x];
    fiber.state = state;
    fiber.line = line;
    if (!__builtin_setjmp(fiber.resume)) jump(scheduler);
}

static void live() {
    for (;;) {
        body();
        wait_at(DONE, 0);
    }
}

UNCHECKED static void advance(unsigned thread) {
    threadIdx.x = thread;
    if (__builtin_setjmp(scheduler)) return;
    if (fibers[threadIdx.x].started) jump(fibers[threadIdx.x].resume);
    static char stacks[1024][1 << 16];
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks[threadIdx.x];
    context.uc_stack.ss_size = sizeof stacks[0];
    makecontext(&context, live, 0);
    fibers[threadIdx.x].started = true;
    setcontext(&context);
}

// Gives a value to the warp, waits for the other lanes, and returns a reader of theirs.
template <class T>
auto exchange(unsigned mask, T value, int line) {
    Fiber* warp = fibers + threadIdx.x / 32 * 32;
    const int turn = fibers[threadIdx.x].turn ^= 1;
    std::memcpy(&fibers[threadIdx.x].sent[turn], &value, sizeof value);
    wait_at(AT_WARP, mask == 0xffffffffu ? line : -1 - (int)threadIdx.x);  // full masks only
    return [=](unsigned lane) {
        T found;
        std::memcpy(&found, &warp[lane].sent[turn], sizeof found);
        return found;
    };
}

inline unsigned ballot(unsigned mask, bool vote, int line) {
    const auto read = exchange(mask, vote, line);
    unsigned votes = 0;
    for (unsigned lane = 0; lane < 32; ++lane) votes |= (unsigned)read(lane) << lane;
    return votes;
}

inline unsigned lane_below(unsigned by) {
    const unsigned lane = threadIdx.x % 32;
    return lane + by < 32 ? lane + by : lane;
}

inline bool together(unsigned start, unsigned count) {
    return std::all_of(fibers + start, fibers + start + count, [=](const Fiber& fiber) {
        return fiber.state == fibers[start].state && fiber.line == fibers[start].line;
    });
}

// Order 0 is rising, 1 is falling, and others seed a shuffle. Returns an error, or null.
inline const char* run(unsigned grid, unsigned block, unsigned order) {
    std::mt19937 random(order);
    const auto sequence = [&](unsigned size) {
        std::vector<unsigned> numbers(size);
        std::iota(numbers.begin(), numbers.end(), 0);
        if (order == 1) std::reverse(numbers.begin(), numbers.end());
        if (order > 1) std::shuffle(numbers.begin(), numbers.end(), random);
        return numbers;
    };
    const auto fail = [](const char* why) {
        for (Fiber& fiber : fibers) fiber = Fiber();
        return why;
    };
    blockDim.x = block;
    for (unsigned number : sequence(grid)) {
        blockIdx.x = number;
        for (unsigned thread = 0; thread < block; ++thread) fibers[thread].turn = 0;
        do {
            const auto lanes = sequence(32);
            for (unsigned warp : sequence(block / 32)) {
                do {
                    for (unsigned lane : lanes) advance(32 * warp + lane);
                    if (!together(32 * warp, 32)) return fail("the lanes of a warp diverged");
                } while (fibers[32 * warp].state == AT_WARP);
            }
            if (!together(0, block)) return fail("not all threads reached a barrier");
        } while (fibers[0].state == AT_BARRIER);
    }
    return nullptr;
}

template <class... A, size_t... I>
void call(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) {
    kernel(*(A*)arguments[I]...);
}

template <class... A>
const char* launch(void (*kernel)(A...), unsigned grid, unsigned block, void** arguments,
                   unsigned order) {
    body = [=] { call(kernel, arguments, std::index_sequence_for<A...>()); };
    return run(grid, block, order);
}

}  // namespace emulator

#define __syncthreads() emulator::wait_at(emulator::AT_BARRIER, __LINE__)
#define __ballot_sync(mask, vote) emulator::ballot(mask, vote, __LINE__)
#define __shfl_sync(mask, value, lane) emulator::exchange(mask, value, __LINE__)((lane) % 32)
#define __shfl_down_sync(mask, value, by) \
    emulator::exchange(mask, value, __LINE__)(emulator::lane_below(by))

// Fibers switch only where they wait, so plain updates are atomic.
template <class T> T atomicAdd(T* at, T value) { return std::exchange(*at, *at + value); }
template <class T> T atomicCAS(T* at, T was, T to) { return std::exchange(*at, *at == was ? to : *at); }
template <class T> T atomicExch(T* at, T value) { return std::exchange(*at, value); }
template <class T> T atomicXor(T* at, T value) { return std::exchange(*at, *at ^ value); }

inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline double __dadd_rn(double a, double b) { return a + b; }
inline double __dmul_rn(double a, double b) { return a * b; }

// CuPy always compiles with -ftz=true: any operation on a subnormal float takes it for zero.
struct Flushing {
    float value;
    Flushing() = default;
    Flushing(double number) : value(number) {}
    operator double() const { return std::fpclassify(value) == FP_SUBNORMAL ? 0.0 : value; }
};
#define float Flushing

#define EXPORT(KERNEL)                                                                 \
    extern "C" const char* launch_##KERNEL(unsigned grid, unsigned block, void** arguments, \
                                           unsigned order) {                           \
        return emulator::launch(KERNEL, grid, block, arguments, order);                \
    }
