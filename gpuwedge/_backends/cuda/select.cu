// Running lists of least entries, for the rows and for the columns of a row-major tile.
//
// A list is a binary max-heap under (value, pair hash), padded with (inf, -1), and one warp owns
// it. The warp tests 32 entries against the root at once. Few pass, and lane 0 inserts those, so
// no other thread ever touches the heap.
//
// A list that is not yet full has no root to filter by. The warp then reads its entries twice. On the
// first reading each lane keeps its least one. If r of those are at most some limit, then so are r
// entries, and no entry above that limit is among the r least. Longer lists take several stretches.

typedef unsigned long long u64;

const unsigned WARP = 0xffffffffu;
const int RANK = 16;  // the most entries that one stretch vouches for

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
    T limit;     // no entry of this tile above it can stay in the list

    __device__ bool after(T a, int i, T b, int j) const {
        return a > b || (a == b && i >= 0 && pair_hash(key, owner, i) > pair_hash(key, owner, j));
    }

    __device__ void read_root(int lane) {
        bar = __shfl_sync(WARP, lane == 0 ? values[0] : T(0), 0);
        bar_id = __shfl_sync(WARP, lane == 0 ? ids[0] : 0, 0);
    }

    __device__ int stretches() const { return (width + RANK - 1) / RANK; }

    // Each lane gives its least entry of one stretch, and the limit rises to cover enough of those.
    __device__ void cover(int lane, T least) {
        int rank = 1;
        for (int source = 0; source < 32; ++source) {
            const T other = __shfl_sync(WARP, least, source);
            rank += other < least || (other == least && source < lane);
        }
        const unsigned holder = __ballot_sync(WARP, rank == (width + stretches() - 1) / stretches());
        const T found = __shfl_sync(WARP, least, __ffs(holder) - 1);
        limit = found > limit ? found : limit;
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
        const bool near = at < partners && value <= bar && value <= limit && their_groups[at] != group;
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
    list.limit = list.bar;
    if (list.bar_id < 0 && columns >= 128) {
        list.limit = T(0);
        for (int stretch = 0; stretch < list.stretches(); ++stretch) {
            T least = list.bar;
            for (long long at = 32 * stretch + lane; at < columns; at += 32 * list.stretches()) {
                const T entry = tile[row * columns + at];
                if (entry < least && their_groups[at] != list.group) least = entry;
            }
            list.cover(lane, least);
        }
    }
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
    list.limit = list.bar;
    if (lists[side * width] < 0 && rows >= 128) {  // the whole block goes by its first list
        const T infinite = values[side * width];
        list.limit = T(0);
        for (int stretch = 0; stretch < list.stretches(); ++stretch) {
            T least = infinite;
            const long long step = 32 * list.stretches(), column = side + lane;
            for (long long at = 32 * stretch + warp; column < columns && at < rows; at += step) {
                const T entry = tile[at * columns + column];
                if (entry < least && their_groups[at] != groups[column]) least = entry;
            }
            turned[warp][lane] = least;
            __syncthreads();
            list.cover(lane, turned[lane][warp]);
            __syncthreads();
        }
    }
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
