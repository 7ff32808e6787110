// The random permutations that permutation.py defines. `labels` is (units, words) of 64 bits, and
// `strata` has the columns START, SIZE, TARGET, DEPTH and NUMERATOR.

typedef unsigned long long u64;

enum Column { START, SIZE, TARGET, DEPTH, NUMERATOR, COLUMNS };

const int MAX_DEPTH = 16;

__device__ __forceinline__ u64 word(u64 key, u64 counter) {  // SplitMix64
    u64 z = key + counter * 0x9E3779B97F4A7C15ull;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ z >> 27) * 0x94D049BB133111EBull;
    return z ^ z >> 31;
}

// A thread for each word of each unit, in the order of memory.
extern "C" __global__ void __launch_bounds__(256) draw_labels(
    const long long* strata, const int* stratum_of, long long units, long long words,
    long long first_word, u64 key, u64* labels) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= units * words) return;
    const long long unit = at / words;
    const long long* stratum = strata + (long long)COLUMNS * stratum_of[unit];
    const bool opposite = stratum[SIZE] == 2 && stratum[TARGET] == 1 && unit != stratum[START];
    const u64 stream = word(key, first_word + at % words);
    const int depth = (int)stratum[DEPTH], numerator = (int)stratum[NUMERATOR];
    u64 bits = numerator >> depth ? ~0ull : 0ull;
    for (int digit = 0; digit < depth; ++digit) {
        const u64 random = word(stream, MAX_DEPTH * (unit - opposite) + digit);
        bits = numerator >> digit & 1 ? bits | random : bits & random;
    }
    labels[at] = opposite ? ~bits : bits;
}

// A thread for each permutation of each stratum in `repairs`, whose rows are (stratum, its row in
// `counted` or -1). A small stratum has no such row, and is counted here. A thread reads and flips
// only its own bit, but 64 threads share a word: hence the atomic write and the volatile read.
extern "C" __global__ void __launch_bounds__(256) repair_labels(
    const long long* strata, const int* repairs, long long n_repairs, const long long* counted,
    long long words, long long first_word, u64 key, u64* labels) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x, columns = 64 * words;
    if (at >= n_repairs * columns) return;
    const long long column = at % columns;
    const long long number = repairs[2 * (at / columns)], row = repairs[2 * (at / columns) + 1];
    const long long* stratum = strata + COLUMNS * number;
    const u64 size = stratum[SIZE], bit = 1ull << column % 64;
    u64* own = labels + stratum[START] * words + column / 64;
    const volatile u64* seen = own;
    long long surplus = (row < 0 ? 0 : counted[2 * row * columns + column]) - stratum[TARGET];
    for (u64 unit = 0; row < 0 && unit < size; ++unit) surplus += (seen[unit * words] & bit) != 0;
    const u64 stream = word(key, 64 * first_word + column), unfair = (1ull << 32) % size;
    for (u64 step = (u64)number << 32; surplus; ++step) {
        const u64 scaled = (word(stream, step) >> 32) * size, place = (scaled >> 32) * words;
        if ((scaled & 0xffffffffull) >= unfair && ((seen[place] & bit) != 0) == (surplus > 0)) {
            atomicXor(own + place, bit);
            surplus += surplus > 0 ? -1 : 1;
        }
    }
}
