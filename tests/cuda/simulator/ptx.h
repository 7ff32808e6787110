// What translated PTX calls. Every register is a u64 that holds the bits of its value.
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long long u64;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;

typedef struct {
    void (*run)(u64* arguments);
    const char* name;
    int waits;         // for other threads, at a barrier or in a warp operation
    int most_threads;  // in a block
} Kernel;

// The running thread, in PTX's words: its place in the block, and the block's place in the grid.
typedef struct { u32 tid[3], ntid[3], ctaid[3], nctaid[3], lane; } Place;

// What the 32 lanes of a warp have offered to each other, and a bit for each that took part.
typedef struct { u64 value[32]; u32 present; } Offers;

enum { ILLEGAL_ADDRESS = 700, FAILED_ASSERTION = 710, MISALIGNED = 716, LAUNCH_FAILED = 719 };

extern Place here;
extern u8 shared[];
extern u64 arena_start, arena_size;  // the addresses that allocations get

int is_on_device(u64 address);
void barrier(void);
const Offers* exchange(u32 mask, u64 value);
__attribute__((noreturn)) void fault(int error, const char* why);

#ifndef __cplusplus
#define INLINE static inline __attribute__((always_inline))

// From bits to a float, and back.
#define CONVERSIONS(N, FLOAT)                                                                   \
    INLINE FLOAT float##N(u64 x) { union { u##N i; FLOAT f; } both = {(u##N)x}; return both.f; } \
    INLINE u64 bits##N(FLOAT x) { union { FLOAT f; u##N i; } both = {x}; return both.i; }
CONVERSIONS(16, _Float16)
CONVERSIONS(32, float)
CONVERSIONS(64, double)

// A subnormal value becomes a zero of the same sign.
INLINE float flushed(float x) { return bits32(x) & 0x7f800000 ? x : float32(bits32(x) & 0x80000000); }

INLINE u64 aligned(u64 address, int size) {
    if (address % size) fault(MISALIGNED, "a misaligned address");
    return address;
}

INLINE u64 global(u64 address) {
    if (address - arena_start >= arena_size && !is_on_device(address))
        fault(ILLEGAL_ADDRESS, "an address of the host");
    return address;
}

enum Shuffle { shuffle_up, shuffle_down, shuffle_bfly, shuffle_idx };

// `limits` cuts the warp into segments. A lane whose source is outside its segment keeps its value.
INLINE u64 shuffle(enum Shuffle mode, u64 value, u32 by, u32 limits, u32 mask, u64* found) {
    const Offers* offers = exchange(mask, value);
    const int lane = here.lane, step = by % 32, fixed = limits >> 8 & 31;
    const int first = lane & fixed, edge = first | (limits & 31 & ~fixed);
    const int source = mode == shuffle_up     ? lane - step
                       : mode == shuffle_down ? lane + step
                       : mode == shuffle_bfly ? lane ^ step
                                              : first | (step & ~fixed);
    *found = mode == shuffle_up ? source >= edge : source <= edge;
    return *found ? offers->value[source] : value;
}

INLINE u64 ballot(u64 vote, u32 mask) {
    const Offers* offers = exchange(mask, vote);
    u32 votes = 0;
    for (int lane = 0; lane < 32; ++lane) votes |= (u32)(offers->value[lane] & 1) << lane;
    return votes & mask & offers->present;
}

// Each 4 bits of `choices` pick one of the 8 bytes of a and b, or with their top bit its sign.
INLINE u64 picked_bytes(u32 a, u32 b, u32 choices) {
    u32 picked = 0;
    for (int place = 0; place < 4; ++place, choices >>= 4) {
        const s8 byte = ((u64)b << 32 | a) >> 8 * (choices & 7);
        picked |= (u32)(u8)(choices & 8 ? byte >> 7 : byte) << 8 * place;
    }
    return picked;
}

INLINE u64 reversed(u64 x, int bits) {
    u64 turned = 0;
    for (; bits; --bits, x >>= 1) turned = turned << 1 | (x & 1);
    return turned;
}

INLINE u64 low_bits(u32 n) { return n >= 64 ? ~0ull : (1ull << n) - 1; }

// C leaves shifts by 64 or more undefined. On a GPU they shift everything out.
INLINE u64 left(u64 x, u32 by) { return by >= 64 ? 0 : x << by; }
INLINE u64 right(u64 x, u32 by) { return by >= 64 ? 0 : x >> by; }
INLINE u64 signed_right(s64 x, u32 by) { return x >> (by >= 64 ? 63 : by); }

// A float beyond the range of an integer type becomes its nearest end, and NaN becomes 0.
INLINE u64 saturated(double x, int bits, int is_signed) {
    const u64 most = low_bits(bits - is_signed), least = is_signed ? ~most : 0;
    if (x != x) return 0;
    if (x >= (double)most) return most;
    if (x <= (double)(s64)least) return least;
    return is_signed ? (u64)(s64)x : (u64)x;
}
#endif
