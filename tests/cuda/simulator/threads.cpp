// Running a launch: block after block, and within a block thread after thread.
//
// Most kernels never wait for another thread, and are plain function calls. In the others, each
// thread is a fiber: it has a stack of its own, and hands control back whenever it has to wait.

#include <dlfcn.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdio>
#include <string>

#include "machine.h"

extern "C" {
Place here;
alignas(16) u8 shared[1 << 17];
}

namespace {

enum State { READY, AT_WARP, AT_BARRIER, DONE };

struct Fiber {
    void* resume[5];
    bool started;
    State state;
    u32 mask;   // the lanes that it waits for
    u64 value;  // what it offers them
};

Fiber fibers[1024], *running;
Offers offers[32];
void *scheduler[5], *after_fault[5];
int launch_error;
const Kernel* kernel;
u64* arguments;
auto& launches = *new std::vector<Launch>;

// GCC allows no longjmp in the function that has the setjmp.
__attribute__((noinline, noreturn)) void jump_to(void** place) { __builtin_longjmp(place, 1); }

__attribute__((noinline)) void wait_at(State state) {
    running->state = state;
    if (!__builtin_setjmp(running->resume)) jump_to(scheduler);
}

void life_of_a_fiber() {
    for (;;) {
        kernel->run(arguments);
        wait_at(DONE);
    }
}

void become(u32 thread) {
    here.lane = thread % 32;
    here.tid[0] = thread;
    if (here.ntid[1] * here.ntid[2] == 1) return;
    here.tid[0] = thread % here.ntid[0];
    here.tid[1] = thread / here.ntid[0] % here.ntid[1];
    here.tid[2] = thread / here.ntid[0] / here.ntid[1];
}

// Run one thread until it waits or ends.
__attribute__((noinline)) void advance(u32 thread) {
    become(thread);
    running = fibers + thread;
    if (__builtin_setjmp(scheduler)) return;
    if (running->started) jump_to(running->resume);
    alignas(16) static char stacks[1024][(1 << 15) + 320];  // the odd size spreads them in the cache
    static ucontext_t start;
    getcontext(&start);
    start.uc_stack.ss_sp = stacks[thread];
    start.uc_stack.ss_size = sizeof stacks[thread];
    makecontext(&start, life_of_a_fiber, 0);
    running->started = true;
    setcontext(&start);
}

// Run the lanes of a warp until each is at a barrier or has ended.
void run_warp(u32 warp, u32 size) {
    Fiber* lanes = fibers + 32 * warp;
    for (;;) {
        u32 waiting = 0, alive = 0;
        for (u32 lane = 0; lane < size; ++lane) {
            if (lanes[lane].state == READY) advance(32 * warp + lane);
            waiting |= u32(lanes[lane].state == AT_WARP) << lane;
            alive |= u32(lanes[lane].state != DONE) << lane;
        }
        if (!waiting) return;
        offers[warp].present = waiting;
        bool stuck = true;
        for (u32 lane = 0; lane < size; ++lane) {
            const bool partners_are_late = lanes[lane].mask & alive & ~waiting;
            if (lanes[lane].state != AT_WARP || partners_are_late) continue;
            offers[warp].value[lane] = lanes[lane].value;
            lanes[lane].state = READY;
            stuck = false;
        }
        if (stuck) fault(LAUNCH_FAILED, "lanes that wait for each other");
    }
}

__attribute__((noinline)) void run_block(u32 threads) {
    if (!kernel->waits) {
        for (u32 thread = 0; thread < threads; ++thread) {
            become(thread);
            kernel->run(arguments);
        }
        return;
    }
    for (u32 thread = 0; thread < threads; ++thread) fibers[thread].state = READY;
    for (bool unfinished = true; unfinished;) {
        for (u32 first = 0; first < threads; first += 32)
            run_warp(first / 32, std::min(32u, threads - first));
        unfinished = false;
        for (u32 thread = 0; thread < threads; ++thread) {
            if (fibers[thread].state != AT_BARRIER) continue;
            fibers[thread].state = READY;
            unfinished = true;
        }
    }
}

}  // namespace

extern "C" {

void barrier() { wait_at(AT_BARRIER); }

const Offers* exchange(u32 mask, u64 value) {
    running->mask = mask;
    running->value = value;
    wait_at(AT_WARP);
    return offers + (running - fibers) / 32;
}

void fault(int error, const char* why) {
    fprintf(stderr, "The simulated GPU met %s in %s.\n", why, kernel->name);
    launch_error = error;
    for (Fiber& fiber : fibers) fiber.started = false;
    jump_to(after_fault);
}

int own_cuLaunchKernel(const Kernel* function, u32 grid_x, u32 grid_y, u32 grid_z, u32 block_x,
                       u32 block_y, u32 block_z, u32, u64 stream, u64* values, void*) {
    Turn turn(the_lock);
    const u64 blocks = u64(grid_x) * grid_y * grid_z, threads = block_x * block_y * block_z;
    if (settings.launches_fail) return INVALID_PTX;
    if (!blocks || grid_x >> 31 || grid_y >> 16 || grid_z >> 16) return INVALID_VALUE;
    if (!threads || threads > function->most_threads) return INVALID_VALUE;
    launches.push_back({function->name, blocks * threads, u64(current_device), stream});
    if (settings.dry) return SUCCESS;
    Busy busy;
    kernel = function;
    arguments = values;
    here = {{}, {block_x, block_y, block_z}, {}, {grid_x, grid_y, grid_z}};
    if (__builtin_setjmp(after_fault)) return launch_error;
    for (u64 block = 0; block < blocks; ++block) {
        here.ctaid[0] = block % grid_x;
        here.ctaid[1] = block / grid_x % grid_y;
        here.ctaid[2] = block / grid_x / grid_y;
        run_block(threads);
    }
    return SUCCESS;
}

int own_cuModuleGetFunction(void** function, void* library, const char* name) {
    *function = dlsym(library, (std::string("kernel_") + name).c_str());
    return *function ? SUCCESS : NOT_FOUND;
}

int own_cuFuncGetAttribute(int* value, int attribute, const Kernel* function) {
    const int MOST_THREADS = 0;
    *value = attribute == MOST_THREADS ? function->most_threads : 0;
    return SUCCESS;
}

// For machine.py.
u64 number_of_launches() { return launches.size(); }
const Launch* first_launch() { return launches.data(); }
void forget_launches() { launches.clear(); }
}
