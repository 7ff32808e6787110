// The sums for each pair of groups. `labels` is (units, columns), with a permutation in each column,
// so that neighbouring threads read and write neighbouring labels. permutation.py defines the shuffle.

typedef unsigned long long u64;

__device__ __forceinline__ u64 word(u64 key, u64 counter) {  // SplitMix64
    u64 z = key + counter * 0x9E3779B97F4A7C15ull;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ z >> 27) * 0x94D049BB133111EBull;
    return z ^ z >> 31;
}

// The shuffle takes a stratum's units in turn. Each picks a place up to its own, moves the label
// from there to its own place, and puts its group there. Two launches do all turns at once, for
// `width` permutations. `starts` has the first unit of each unit's stratum.
__device__ __forceinline__ long long pick(u64 stream, long long unit, long long start) {
    const u64 random = word(stream, unit), choices = unit - start + 1;
    return start + (((random >> 32) * choices + ((random & 0xffffffffull) * choices >> 32)) >> 32);
}

// A thread for each unit of each permutation joins the linked list of the place that it picks.
// `heads` and `next` are (units, width). They hold a unit's number plus 1, or 0 where a list ends.
extern "C" __global__ void __launch_bounds__(256) list_picks(
    const int* starts, long long units, long long width, long long first_number, u64 key,
    int* heads, int* next) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= units * width) return;
    const long long unit = at / width, column = at % width;
    const long long place = pick(word(key, first_number + column), unit, starts[unit]);
    next[at] = atomicExch(heads + place * width + column, (int)unit + 1);
}

// A thread for each place of each permutation. The place ends up with the group of the last unit
// that picked it. If none did, it keeps what its own unit fetched from an earlier place: the group
// of the last unit before that one to pick that place, and so on.
extern "C" __global__ void __launch_bounds__(256) follow_picks(
    const int* starts, long long units, long long width, long long first_number, u64 key,
    const int* heads, const int* next, const unsigned short* groups, long long columns,
    long long first_column, unsigned short* labels) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= units * width) return;
    const long long own = at / width, column = at % width;
    long long place = own, before = units, last = -1;
    for (;;) {
        long long unit = heads[place * width + column] - 1;
        for (; unit >= 0; unit = next[unit * width + column] - 1)
            if (unit < before && unit > last) last = unit;
        if (last >= 0) break;
        before = place;
        place = pick(word(key, first_number + column), place, starts[own]);
    }
    labels[own * columns + first_column + column] = groups[last];
}

// A thread for each permutation of each stretch of `length` edges. `out` is (pairs, columns).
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
