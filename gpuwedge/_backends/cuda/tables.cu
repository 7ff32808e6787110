// The sums for each pair of groups. `labels` is (units, columns), with a labelling in each column,
// so that neighbouring threads read and write neighbouring labels. labelling.py defines the shuffle.

typedef unsigned long long u64;

__device__ __forceinline__ u64 word(u64 key, u64 counter) {  // SplitMix64
    u64 z = key + counter * 0x9E3779B97F4A7C15ull;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ z >> 27) * 0x94D049BB133111EBull;
    return z ^ z >> 31;
}

// A thread for each labelling of each stratum. It touches only its own column of that stratum.
extern "C" __global__ void __launch_bounds__(256) shuffle_labels(
    const long long* starts, long long n_strata, const unsigned short* groups, long long columns,
    long long first_number, u64 key, unsigned short* labels) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= n_strata * columns) return;
    const long long start = starts[at / columns], stop = starts[at / columns + 1];
    const u64 stream = word(key, first_number + at % columns);
    unsigned short* own = labels + at % columns;
    for (long long unit = start; unit < stop; ++unit) {
        const u64 random = word(stream, unit), choices = unit - start + 1;
        const u64 pick = ((random >> 32) * choices + ((random & 0xffffffffull) * choices >> 32)) >> 32;
        own[unit * columns] = own[(start + pick) * columns];
        own[(start + pick) * columns] = groups[unit];
    }
}

// A thread for each labelling of each stretch of `length` edges. `out` is (pairs, columns).
extern "C" __global__ void __launch_bounds__(256) sum_pairs(
    const int* first, const int* second, const long long* weights, long long edges,
    long long length, const int* pair_numbers, long long n_groups, const unsigned short* labels,
    long long columns, u64* out) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    const long long column = at % columns, start = at / columns * length;
    for (long long edge = start; edge < start + length && edge < edges; ++edge) {
        const long long a = labels[first[edge] * columns + column];
        const long long b = labels[second[edge] * columns + column];
        atomicAdd(out + pair_numbers[a * n_groups + b] * columns + column, (u64)weights[edge]);
    }
}
