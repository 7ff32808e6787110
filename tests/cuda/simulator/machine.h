// What runtime.cpp and threads.cpp share. machine.py mirrors the first three structures.
#pragma once

#include <ctime>
#include <mutex>
#include <vector>

extern "C" {
#include "ptx.h"

struct Settings {
    u64 total;          // bytes of each device
    u64 taken;          // bytes of each device that another library holds
    u64 reported;       // what a device claims to have free, if not 0
    u64 dry;            // count launches and copies, and do neither
    u64 launches_fail;  // as where the compiler's files are missing
    u64 driver_error;   // the error with which the devices are counted
    u64 product_bits;   // that a product reads of a float32; TF32 keeps 11
    u64 product_rounds; // to those bits, where it would otherwise cut
};

struct Counts {
    u64 to_device, to_host;  // bytes
    u64 largest_to_host;     // bytes of one copy
    u64 waits;               // of the host for a device
    u64 refusals;            // allocations that found no room
    u64 float32_products, float64_products;
    u64 tensor_products;     // in TF32, with all rows aligned
    u64 nanoseconds;         // of CPU time that the simulator took for the device's work
};

struct Launch {
    const char* kernel;
    u64 threads, device, stream;
};

extern Settings settings;
extern Counts counts;
}

enum Error {  // CUDA's numbers
    SUCCESS = 0,
    INVALID_VALUE = 1,
    NO_MEMORY = 2,
    OLD_DRIVER = 35,
    NO_DEVICE = 100,
    INVALID_DEVICE = 101,
    INVALID_PTX = 218,
    NOT_FOUND = 500,
};

// One call runs at a time. The lock is never destroyed, since CuPy frees memory during exit.
inline std::recursive_mutex& the_lock = *new std::recursive_mutex;
using Turn = std::lock_guard<std::recursive_mutex>;

inline thread_local int current_device;

// While this lives, the thread's time counts as the device's.
struct Busy {
    static u64 now() {
        timespec time;
        clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
        return time.tv_sec * 1000000000ull + time.tv_nsec;
    }
    const u64 start = now();
    ~Busy() { counts.nanoseconds += now() - start; }
};
