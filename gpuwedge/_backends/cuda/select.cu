// Running lists of least entries, for the rows and for the columns of a row-major tile.
//
// A list is a binary max-heap under (value, pair hash), padded with (inf, -1), and one warp owns
// it. The warp tests 32 entries against the root at once. Few pass, and lane 0 inserts those, so
// no other thread ever touches the heap.

typedef unsigned long long u64;

const unsigned WARP = 0xffffffffu;

// SplitMix64 of the pair's code: see _core/order.py.
__device__ __forceinline__ u64 pair_hash(u64 key, int a, int b) {
    const u64 code = a < b ? (u64)a << 32 | (unsigned)b : (u64)b << 32 | (unsigned)a;
    u64 z = key + code * 0x9E3779B97F4A7C15ull;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ z >> 27) * 0x94D049BB133111EBull;
    return z ^ z >> 31;
}

template <class T>
struct List {
    T* values;
    int* ids;
    int width, owner, group;
    u64 key;
    T bar;       // the root, as every lane knows it
    int bar_id;

    __device__ bool after(T a, int i, T b, int j) const {
        return a > b || (a == b && i >= 0 && pair_hash(key, owner, i) > pair_hash(key, owner, j));
    }

    __device__ void read_root(int lane) {
        bar = __shfl_sync(WARP, lane == 0 ? values[0] : T(0), 0);
        bar_id = __shfl_sync(WARP, lane == 0 ? ids[0] : 0, 0);
    }

    __device__ void insert(T value, int id) {
        if (!after(values[0], ids[0], value, id)) return;
        int hole = 0;
        for (int child = 1; child < width; child = 2 * hole + 1) {
            if (child + 1 < width && after(values[child + 1], ids[child + 1], values[child], ids[child]))
                ++child;
            if (!after(values[child], ids[child], value, id)) break;
            values[hole] = values[child];
            ids[hole] = ids[child];
            hole = child;
        }
        values[hole] = value;
        ids[hole] = id;
    }

    // Each lane offers the entry of partner number `at`, if there is one.
    __device__ void offer(
        int lane, T entry, long long at, long long partners, const int* their_ids,
        const int* their_groups) {
        const T value = entry > T(0) ? entry : T(0);
        const bool near = at < partners && value <= bar && their_groups[at] != group;
        const int id = near ? their_ids[at] : -1;
        unsigned hits = __ballot_sync(WARP, near && after(bar, bar_id, value, id));
        if (!hits) return;
        for (; hits; hits &= hits - 1) {
            const T found = __shfl_sync(WARP, value, __ffs(hits) - 1);
            const int partner = __shfl_sync(WARP, id, __ffs(hits) - 1);
            if (lane == 0) insert(found, partner);
        }
        read_root(lane);
    }
};

// A warp for each row, which it reads in runs of 128 entries.
template <class T>
__device__ void select_rows(
    const T* tile, long long rows, long long columns, const int* ids, const int* groups, T* values,
    int* lists, int width, const int* their_ids, const int* their_groups, u64 key) {
    const long long row = ((long long)blockIdx.x * blockDim.x + threadIdx.x) / 32;
    const int lane = threadIdx.x % 32;
    if (row >= rows) return;
    List<T> list = {values + row * width, lists + row * width, width, ids[row], groups[row], key};
    list.read_root(lane);
    for (long long start = lane; start - lane < columns; start += 128) {
        T run[4];
#pragma unroll
        for (int r = 0; r < 4; ++r)
            run[r] = start + 32 * r < columns ? tile[row * columns + start + 32 * r] : T(0);
#pragma unroll
        for (int r = 0; r < 4; ++r)
            list.offer(lane, run[r], start + 32 * r, columns, their_ids, their_groups);
    }
}

// A block for each 32 columns, and a warp for each of those. Reads go along rows, 128 at a time,
// and turn in shared memory.
template <class T>
__device__ void select_columns(
    const T* tile, long long rows, long long columns, const int* ids, const int* groups, T* values,
    int* lists, int width, const int* their_ids, const int* their_groups, u64 key) {
    __shared__ T turned[128][33];
    const int lane = threadIdx.x % 32, warp = threadIdx.x / 32;
    const long long side = (long long)blockIdx.x * 32;
    const bool owns = side + warp < columns;
    const long long own = owns ? side + warp : side;
    List<T> list = {values + own * width, lists + own * width, width, ids[own], groups[own], key};
    if (owns) list.read_root(lane);
    for (long long top = 0; top < rows; top += 128) {
#pragma unroll
        for (int r = warp; r < 128; r += 32)
            turned[r][lane] =
                top + r < rows && side + lane < columns ? tile[(top + r) * columns + side + lane] : T(0);
        __syncthreads();
        for (int r = lane; owns && r < 128; r += 32)
            list.offer(lane, turned[r][warp], top + r, rows, their_ids, their_groups);
        __syncthreads();
    }
}

#define KERNEL(NAME, FUNCTION, T, THREADS)                                                        \
    extern "C" __global__ void __launch_bounds__(THREADS, 1) NAME(                                \
        const T* tile, long long rows, long long columns, const int* ids, const int* groups,      \
        T* values, int* lists, int width, const int* their_ids, const int* their_groups,          \
        u64 key) {                                                                                \
        FUNCTION(tile, rows, columns, ids, groups, values, lists, width, their_ids, their_groups, \
                 key);                                                                            \
    }

KERNEL(select_rows_float32, select_rows, float, 256)
KERNEL(select_rows_float64, select_rows, double, 256)
KERNEL(select_columns_float32, select_columns, float, 1024)
KERNEL(select_columns_float64, select_columns, double, 1024)
