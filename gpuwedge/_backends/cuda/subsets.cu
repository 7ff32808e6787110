// Sums over random subsets of rows, which subsets.py defines. Many pools share a launch.
//
// A *task* is one subset of one pool. `pools` has a row for each pool of the launch, and `sums` is
// (sums, tasks). Neither kernel reads anything whose size grows with the control's.
//
// For a sample of m rows and C columns, a task reads m (C + 88) bytes, and adds m C bytes to its
// sums. To read the subset's rows once is the lower bound.

typedef unsigned long long u64;

enum PoolColumn { NUMBER, FIRST_ROW, SIZE, FIRST_NEAR, KEY, POOL_COLUMNS };
enum StratumColumn { FIRST_CONTROL, N_CONTROLS, FIRST_OWN, STRATUM_COLUMNS };

const int NEIGHBOURS = 10, N_BLOCKS = 5, N_VALUES = 4;
const int PAIRS = 0, STRENGTH = 1, VALUES = 2, LARGEST = VALUES + N_VALUES;
const int SQUARES = LARGEST + N_BLOCKS;

__device__ __forceinline__ u64 word(u64 key, u64 counter) {  // SplitMix64
    u64 z = key + counter * 0x9E3779B97F4A7C15ull;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ z >> 27) * 0x94D049BB133111EBull;
    return z ^ z >> 31;
}

// A task's rows, as a hash table of 1 + row with linear probing. It starts as zeros.
struct Members {
    int* slots;
    unsigned mask;

    // Returns the slot that holds a row, or else the empty one where it belongs.
    __device__ int* find(int row) const {
        unsigned at = (unsigned)row * 2654435761u >> 7 & mask;
        while (slots[at] && slots[at] != row + 1) at = (at + 1) & mask;
        return slots + at;
    }
};

// A thread for each task: it draws the subset, and sums what is not a column.
extern "C" __global__ void __launch_bounds__(128) draw_subsets(
    const long long* pools, long long tasks, long long start, long long each, const int* strata,
    const int* near, int controls, const long long* values, int* tables, long long capacity,
    int* subsets, long long most, long long* sums) {
    const long long task = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (task >= tasks) return;
    const long long* pool = pools + POOL_COLUMNS * (task / each);
    const int size = (int)pool[SIZE];
    const u64 stream = word((u64)pool[KEY], start + task % each);
    const Members members = {tables + task * capacity, (unsigned)capacity - 1};
    int* subset = subsets + task * most;
    for (int step = 0; step < size; ++step) {
        const int* stratum = strata + STRATUM_COLUMNS * (pool[FIRST_ROW] + step);
        const u64 choices = stratum[N_CONTROLS] + step - stratum[FIRST_OWN] + 1;
        const u64 random = word(stream, step);
        const int pick = (int)(((random >> 32) * choices + ((random & 0xffffffffull) * choices >> 32)) >> 32);
        int row = stratum[FIRST_CONTROL] + pick;
        if (pick >= stratum[N_CONTROLS]) row = controls + stratum[FIRST_OWN] + pick - stratum[N_CONTROLS];
        if (*members.find(row)) row = controls + step;
        *members.find(row) = row + 1;
        subset[step] = row;
    }

    long long pairs = 0, strength = 0, totals[N_VALUES] = {0};
    for (int step = 0; step < size; ++step) {
        const int row = subset[step];
        const int* list = near + (pool[FIRST_NEAR] + row) * (NEIGHBOURS + 1);
        for (int rank = 0; rank < NEIGHBOURS; ++rank)
            if (*members.find(list[rank])) pairs += NEIGHBOURS - rank;
        strength += list[NEIGHBOURS];

        // From here on, a row is its place in the tables, where all samples follow the control.
        const long long place = row < controls ? row : row + pool[FIRST_ROW];
        subset[step] = (int)place;
#pragma unroll
        for (int value = 0; value < N_VALUES; ++value) totals[value] += values[place * N_VALUES + value];
    }
    sums[PAIRS * tasks + task] = pairs;
    sums[STRENGTH * tasks + task] = strength;
#pragma unroll
    for (int value = 0; value < N_VALUES; ++value) sums[(VALUES + value) * tasks + task] = totals[value];
}

// A warp for each task. A lane sums four columns at a time, so the warp reads 128 bytes of a row.
extern "C" __global__ void __launch_bounds__(128) sum_columns(
    const long long* pools, long long tasks, long long each, const int* subsets, long long most,
    const int* columns, const long long* block_starts, const long long* means,
    const long long* weights, long long* sums) {
    const long long task = ((long long)blockIdx.x * blockDim.x + threadIdx.x) / 32;
    const int lane = threadIdx.x % 32;
    if (task >= tasks) return;
    const long long* pool = pools + POOL_COLUMNS * (task / each);
    const long long size = pool[SIZE], words = block_starts[N_BLOCKS] / 4;
    long long largest[N_BLOCKS] = {0}, squares[N_BLOCKS] = {0};
    for (long long at = lane; at < words; at += 32) {
        int totals[4] = {0};
        for (long long step = 0; step < size; ++step) {
            const unsigned bytes = columns[subsets[task * most + step] * words + at];
#pragma unroll
            for (int byte = 0; byte < 4; ++byte) totals[byte] += (int)(bytes << (24 - 8 * byte)) >> 24;
        }
        long long top = 0, square = 0;
#pragma unroll
        for (int byte = 0; byte < 4; ++byte) {
            const long long column = 4 * (pool[NUMBER] * words + at) + byte;
            const long long gap = totals[byte] - means[column];
            const long long weighted = (gap < 0 ? -gap : gap) * weights[column];
            top = weighted > top ? weighted : top;
            square += gap * gap;
        }
#pragma unroll
        for (int block = 0; block < N_BLOCKS; ++block) {
            if (block_starts[block] <= 4 * at && 4 * at < block_starts[block + 1]) {
                largest[block] = top > largest[block] ? top : largest[block];
                squares[block] += square;
            }
        }
    }
#pragma unroll
    for (int block = 0; block < N_BLOCKS; ++block) {
        for (int by = 16; by; by /= 2) {
            const long long other = __shfl_down_sync(0xffffffffu, largest[block], by);
            largest[block] = other > largest[block] ? other : largest[block];
            squares[block] += __shfl_down_sync(0xffffffffu, squares[block], by);
        }
        if (lane == 0) {
            sums[(LARGEST + block) * tasks + task] = largest[block];
            sums[(SQUARES + block) * tasks + task] = squares[block];
        }
    }
}
