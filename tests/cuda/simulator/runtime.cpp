// The CUDA runtime of two devices whose memory is the host's. own_X takes the place of X.
//
// Every call finishes before it returns, so streams and events are only numbers.

#include <sys/mman.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <map>

#include "machine.h"

namespace {

const int DEVICES = 2, VERSION = 12090, PAGE = 4096;
const int UNBACKED = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;

struct Allocation {
    u64 size;
    int device;
};

auto& allocations = *new std::map<u64, Allocation>;  // by their first address
u64 used[DEVICES], arena_used;

// Return the allocation that holds all of these bytes, if there is one.
const Allocation* holder(const void* pointer, u64 size = 1) {
    auto after = allocations.upper_bound(u64(pointer));
    if (after == allocations.begin()) return nullptr;
    const auto& [start, allocation] = *--after;
    return u64(pointer) + size <= start + allocation.size ? &allocation : nullptr;
}

u64 room() {
    return settings.total - std::min(settings.total, settings.taken + used[current_device]);
}

template <class T> int answer(T* place, T value) {
    *place = value;
    return SUCCESS;
}

}  // namespace

extern "C" {

Settings settings;
Counts counts;
u64 arena_size = 1ull << 42;
u64 arena_start = u64(mmap(nullptr, arena_size, PROT_NONE, UNBACKED, -1, 0));

// Devices

int own_cudaGetDeviceCount(int* number) {
    return settings.driver_error ? settings.driver_error : answer(number, DEVICES);
}

int own_cudaSetDevice(int device) {
    return device < 0 || device >= DEVICES ? INVALID_DEVICE : answer(&current_device, device);
}

int own_cudaGetDevice(int* device) { return answer(device, current_device); }
int own_cuCtxGetCurrent(u64* context) { return answer(context, u64(1 + current_device)); }
int own_cudaDriverGetVersion(int* version) { return answer(version, VERSION); }
int own_cudaRuntimeGetVersion(int* version) { return answer(version, VERSION); }
int own_cudaDeviceCanAccessPeer(int* can, int, int) { return answer(can, 0); }

int own_cudaDeviceGetAttribute(int* value, int attribute, int) {  // those of an A100
    enum { THREADS_IN_A_BLOCK = 1, WARP_SIZE = 10, PROCESSORS = 16, MAJOR_VERSION = 75 };
    switch (attribute) {
        case THREADS_IN_A_BLOCK: return answer(value, 1024);
        case WARP_SIZE: return answer(value, 32);
        case PROCESSORS: return answer(value, 108);
        case MAJOR_VERSION: return answer(value, 8);
        default: return answer(value, 0);
    }
}

int own_cudaGetDeviceProperties(char* properties, int) {
    enum { TOTAL_MEMORY = 288, WARP_SIZE = 308, END = 1008 };  // places in cudaDeviceProp
    memset(properties, 0, END);
    strcpy(properties, "Simulated GPU");
    *(u64*)(properties + TOTAL_MEMORY) = settings.total;
    return answer((int*)(properties + WARP_SIZE), 32);
}

// Errors

const char* own_cudaGetErrorName(int error) {
    switch (error) {
        case INVALID_VALUE: return "cudaErrorInvalidValue";
        case NO_MEMORY: return "cudaErrorMemoryAllocation";
        case OLD_DRIVER: return "cudaErrorInsufficientDriver";
        case NO_DEVICE: return "cudaErrorNoDevice";
        case INVALID_PTX: return "cudaErrorInvalidPtx";
        case ILLEGAL_ADDRESS: return "cudaErrorIllegalAddress";
        case MISALIGNED: return "cudaErrorMisalignedAddress";
        default: return "cudaErrorUnknown";
    }
}

const char* own_cudaGetErrorString(int) { return "on the simulated GPU"; }
int own_cuGetErrorName(int error, const char** name) { return answer(name, own_cudaGetErrorName(error)); }
int own_cuGetErrorString(int error, const char** text) { return answer(text, own_cudaGetErrorString(error)); }

// Memory

int own_cudaMemGetInfo(u64* free, u64* total) {
    if (!room()) return NO_MEMORY;  // a full device cannot even tell
    *free = settings.reported ? settings.reported : room();
    return answer(total, settings.total);
}

// No address is used twice, and an unreadable page follows each allocation.
int own_cudaMalloc(u64* start, u64 size) {
    Turn turn(the_lock);
    Busy busy;
    if (size > room()) return ++counts.refusals, NO_MEMORY;
    *start = arena_start + arena_used;
    arena_used += (size / PAGE + 2) * PAGE;
    used[current_device] += size;
    allocations[*start] = {size, current_device};
    mprotect((void*)*start, size, PROT_READ | PROT_WRITE);
    if (!settings.dry) memset((void*)*start, 77, std::min(size, 1ull << 24));  // never zeros
    return SUCCESS;
}

int own_cudaFree(u64 start) {
    Turn turn(the_lock);
    Busy busy;
    const auto found = allocations.find(start);
    if (found == allocations.end()) return start ? INVALID_VALUE : SUCCESS;
    mmap((void*)start, found->second.size, PROT_NONE, MAP_FIXED | UNBACKED, -1, 0);
    used[found->second.device] -= found->second.size;
    allocations.erase(found);
    return SUCCESS;
}

int own_cudaHostAlloc(void** start, u64 size, u32) { return (*start = malloc(size)) ? SUCCESS : NO_MEMORY; }
int own_cudaFreeHost(void* start) { return free(start), SUCCESS; }

struct PointerAttributes {
    int type, device;
    void *on_device, *on_host;
};

int own_cudaPointerGetAttributes(PointerAttributes* attributes, void* pointer) {
    enum { UNKNOWN = 0, ON_DEVICE = 2, NONE = -2 };
    Turn turn(the_lock);
    if (const Allocation* found = holder(pointer))
        return answer(attributes, {ON_DEVICE, found->device, pointer, nullptr});
    return answer(attributes, {UNKNOWN, NONE, nullptr, pointer});
}

int is_on_device(u64 address) {
    Turn turn(the_lock);
    return holder((void*)address) != nullptr;
}

// For tests/cuda/tensors.py: let host memory pass for a device's. A size of 0 ends that.
void lend(u64 start, u64 size, int device) {
    Turn turn(the_lock);
    if (size) allocations[start] = {size, device};
    else allocations.erase(start);
}

// Copies

int own_cudaMemcpyAsync(void* to, const void* from, u64 size, int direction, void*) {
    const int ANY = 4;  // the other directions count 1 for a target and 2 for a source on a device
    Turn turn(the_lock);
    Busy busy;
    if (!size) return SUCCESS;
    const bool to_device = holder(to, size), from_device = holder(from, size);
    if (direction != ANY && direction != to_device + 2 * from_device) return INVALID_VALUE;
    if (to_device && !from_device) counts.to_device += size;
    if (from_device && !to_device) {
        counts.to_host += size;
        counts.largest_to_host = std::max(counts.largest_to_host, size);
    }
    if (!(settings.dry && to_device)) memmove(to, from, size);
    return SUCCESS;
}

int own_cudaMemcpy(void* to, const void* from, u64 size, int direction) {
    ++counts.waits;
    return own_cudaMemcpyAsync(to, from, size, direction, nullptr);
}

int own_cudaMemcpyPeer(void* to, int, const void* from, int, u64 size) {
    return memmove(to, from, size), SUCCESS;
}

int own_cudaMemset(void* start, int value, u64 size) {
    Turn turn(the_lock);
    Busy busy;
    if (size && !holder(start, size)) return INVALID_VALUE;
    if (!settings.dry) memset(start, value, size);
    return SUCCESS;
}

// What tables.py uses for several functions each

int succeed() { return SUCCESS; }
int wait_for_device() { return ++counts.waits, SUCCESS; }
int own_cudaStreamIsCapturing(void*, int* status) { return answer(status, 0); }

int new_handle(u64* handle) {
    static u64 last = 16;  // lower numbers name CUDA's own streams
    Turn turn(the_lock);
    return answer(handle, ++last);
}
}
