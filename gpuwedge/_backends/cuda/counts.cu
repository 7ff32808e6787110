// Bit-sliced edge counts. `labels` is read as (units, words) of 32 bits.
//
// A thread takes one word, so 32 permutations, through one *segment* (start, stop, weight, output row)
// of at most 4,095 edges. Neighbouring threads take neighbouring words of the same edges, so each
// gather is one run of memory. Plane p of a sum holds binary digit p of its 32 totals.

typedef unsigned long long u64;

const int PLANES = 12;

struct Sum {
    unsigned planes[PLANES];

    // Adds a and b to a plane and returns the carry.
    __device__ __forceinline__ unsigned carry_save(int plane, unsigned a, unsigned b) {
        const unsigned odd = a ^ b, carry = (a & b) | (odd & planes[plane]);
        planes[plane] ^= odd;
        return carry;
    }

    __device__ __forceinline__ void add_eight(const unsigned* x) {
        const unsigned a = carry_save(0, x[0], x[1]), b = carry_save(0, x[2], x[3]);
        const unsigned c = carry_save(0, x[4], x[5]), d = carry_save(0, x[6], x[7]);
        const unsigned early = carry_save(1, a, b), late = carry_save(1, c, d);
        unsigned carry = carry_save(2, early, late);
#pragma unroll
        for (int plane = 3; plane < PLANES; ++plane) carry = carry_save(plane, carry, 0);
    }

    // Returns the total of permutation `lane` of the word that thread `source` has summed.
    __device__ __forceinline__ int total(int source, int lane) const {
        int value = 0;
#pragma unroll
        for (int plane = 0; plane < PLANES; ++plane)
            value |= (__shfl_sync(0xffffffffu, planes[plane], source) >> lane & 1) << plane;
        return value;
    }
};

// Adds to `out`, of shape (rows, 2, 32 * words), the weights within sample 1 and within sample 2.
extern "C" __global__ void __launch_bounds__(256, 2) count_edges(
    const int* first, const int* second, const long long* segments, long long n_segments,
    const void* labels, long long words, u64* out) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    const int lane = threadIdx.x % 32;
    if (at - lane >= n_segments * words) return;
    Sum within_first = {}, within_second = {};
    long long target = -1, weight = 0;
    if (at < n_segments * words) {
        const long long* segment = segments + 4 * (at / words);
        const long long stop = segment[1];
        const unsigned* own = (const unsigned*)labels + at % words;
        weight = segment[2];
        target = 64 * words * segment[3] + 32 * (at % words);
        for (long long start = segment[0]; start < stop; start += 8) {
            unsigned both[8], neither[8];
#pragma unroll
            for (int e = 0; e < 8; ++e) {
                const bool real = start + e < stop;  // others count as edges between the samples
                const unsigned a = real ? own[first[start + e] * words] : 0u;
                const unsigned b = real ? own[second[start + e] * words] : ~0u;
                both[e] = a & b;
                neither[e] = ~(a | b);
            }
            within_first.add_eight(both);
            within_second.add_eight(neither);
        }
    }
    // The warp writes each thread's totals together, so that these too are one run of memory.
    for (int source = 0; source < 32; ++source) {
        const long long place = __shfl_sync(0xffffffffu, target, source);
        if (place < 0) break;
        const u64 factor = __shfl_sync(0xffffffffu, weight, source);
        atomicAdd(out + place + lane, factor * within_first.total(source, lane));
        atomicAdd(out + place + 32 * words + lane, factor * within_second.total(source, lane));
    }
}
