// Exact sums, in the order that LANES describes in protocol.py: feature f goes to lane f % 32,
// and the lanes fold 16, 8, ..., 1. The _rn intrinsics keep a product from fusing with its sum.
// Operands are row-major, of any dtype in DTYPES (kernels.py); the branch on it is uniform.

enum Term { SQUARE, ABSOLUTE, LARGEST, UNEQUAL, CAPPED, PRESENT };

// CuPy compiles with -ftz=true, under which a cast turns float32 subnormals into 0. Their bits count
// in units of 2**-149.
__device__ __forceinline__ double widen(const void* data, long long at) {
    const unsigned bits = ((const unsigned*)data)[at];
    if (bits & 0x7f800000u) return ((const float*)data)[at];
    return (double)(bits & 0x007fffffu) * (bits >> 31 ? -0x1p-149 : 0x1p-149);
}

__device__ __forceinline__ double load(const void* data, int dtype, long long at) {
    switch (dtype) {
        case 0: return ((const double*)data)[at];
        case 1: return widen(data, at);
        case 2: return ((const unsigned char*)data)[at];
        case 3: return ((const signed char*)data)[at];
        case 4: return ((const unsigned short*)data)[at];
        case 5: return ((const short*)data)[at];
        case 6: return ((const unsigned int*)data)[at];
        case 7: return ((const int*)data)[at];
        case 8: return (double)((const unsigned long long*)data)[at];
        default: return (double)((const long long*)data)[at];
    }
}

__device__ __forceinline__ double combine(double a, double b, int term) {
    return term == LARGEST ? (a > b ? a : b) : __dadd_rn(a, b);
}

__device__ __forceinline__ double add(double total, double difference, int term) {
    if (term == SQUARE) return __dadd_rn(total, __dmul_rn(difference, difference));
    if (term == UNEQUAL) return total + (difference != 0.0 ? 1.0 : 0.0);
    if (term == PRESENT) return total + (difference == difference ? 1.0 : 0.0);
    const double size = difference < 0.0 ? -difference : difference;
    if (term == CAPPED) return __dadd_rn(total, size <= 1.0 ? size : size > 1.0 ? 1.0 : 0.0);
    return combine(total, size, term);
}

// A warp for each pair: its threads are the lanes, and read 32 neighbouring features at a time.
extern "C" __global__ void __launch_bounds__(256) pair_sums(
    const void* left, int left_dtype, const void* right, int right_dtype, const int* i,
    const int* j, long long pairs, long long d, int term, double* out) {
    const long long pair = ((long long)blockIdx.x * blockDim.x + threadIdx.x) / 32;
    const int lane = threadIdx.x % 32;
    if (pair >= pairs) return;
    const long long a = i[pair] * d, b = j[pair] * d;
    double total = 0.0;
    for (long long f = lane; f < d; f += 32)
        total = add(total, load(left, left_dtype, a + f) - load(right, right_dtype, b + f), term);
    for (int half = 16; half; half /= 2)
        total = combine(total, __shfl_down_sync(0xffffffffu, total, half), term);
    if (lane == 0) out[pair] = total;
}

template <int TERM>
__device__ __forceinline__ void add_all(double* lanes, const double* a, const double* b) {
#pragma unroll
    for (int lane = 0; lane < 32; ++lane) lanes[lane] = add(lanes[lane], a[lane] - b[lane], TERM);
}

// A block for each 16 x 16 pairs, a thread for each pair with all its lanes in registers. Rows
// pass through shared memory 32 features at a time; what lies outside is zero and adds nothing.
extern "C" __global__ void __launch_bounds__(256, 2) tile_sums(
    const void* left, int left_dtype, const void* right, int right_dtype, long long rows,
    long long columns, long long d, int term, double* out) {
    __shared__ double own[16][33], other[16][33];  // 33: each row starts in another bank
    const long long across = (columns + 15) / 16;
    const long long top = blockIdx.x / across * 16, side = blockIdx.x % across * 16;
    const int row = threadIdx.x / 16, column = threadIdx.x % 16, feature = threadIdx.x % 32;
    double lanes[32];
#pragma unroll
    for (int lane = 0; lane < 32; ++lane) lanes[lane] = 0.0;
    for (long long start = 0; start < d; start += 32) {
        const long long f = start + feature;
        for (int r = threadIdx.x / 32; r < 16; r += 8) {
            own[r][feature] = f < d && top + r < rows ? load(left, left_dtype, (top + r) * d + f) : 0.0;
            other[r][feature] =
                f < d && side + r < columns ? load(right, right_dtype, (side + r) * d + f) : 0.0;
        }
        __syncthreads();
        if (term == SQUARE) add_all<SQUARE>(lanes, own[row], other[column]);
        else if (term == ABSOLUTE) add_all<ABSOLUTE>(lanes, own[row], other[column]);
        else if (term == LARGEST) add_all<LARGEST>(lanes, own[row], other[column]);
        else if (term == CAPPED) add_all<CAPPED>(lanes, own[row], other[column]);
        else if (term == PRESENT) add_all<PRESENT>(lanes, own[row], other[column]);
        else add_all<UNEQUAL>(lanes, own[row], other[column]);
        __syncthreads();
    }
#pragma unroll
    for (int shift = 4; shift >= 0; --shift) {
#pragma unroll
        for (int lane = 0; lane < 16; ++lane)
            if (lane < (1 << shift)) lanes[lane] = combine(lanes[lane], lanes[lane + (1 << shift)], term);
    }
    if (term == PRESENT) lanes[0] -= (double)(-d & 31);  // the zeros beyond the last feature
    if (top + row < rows && side + column < columns)
        out[(top + row) * columns + side + column] = lanes[0];
}
