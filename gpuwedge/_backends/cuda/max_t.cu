// Scores, running maxima and exceedances of a block of columns: `RankedColumns` in batches.py.
//
// `sums` is (columns, regressors, permutations). A thread takes one permutation through the
// columns in their order, so its running maximum is the step-down's. A warp counts with one ballot
// and one atomic addition. The operations on floats follow `scores_of`, and none is fused.

typedef unsigned long long Count;

template <typename Real>
__device__ Real score_of(const Real* sums, const Real* means, const Real* weights,
                         long long regressors, long long size) {
    if (regressors == 1) return (sums[0] - means[0]) * (sums[0] - means[0]);
    Real lanes[32];  // unrolled, so that they stay in registers
#pragma unroll
    for (int lane = 0; lane < 32; ++lane) lanes[lane] = 0;
    for (long long first = 0; first < regressors; first += 32) {
#pragma unroll
        for (int lane = 0; lane < 32; ++lane) {
            long long at = first + lane;
            if (at < regressors) {
                Real gap = sums[at * size] - means[at];
                lanes[lane] += gap * gap * weights[at];
            }
        }
    }
#pragma unroll
    for (int half = 16; half; half /= 2) {
#pragma unroll
        for (int lane = 0; lane < 16; ++lane)
            if (lane < half) lanes[lane] += lanes[lane + half];
    }
    return lanes[0];
}

__device__ void count_in_warp(bool holds, Count* total) {
    unsigned votes = __ballot_sync(0xffffffffu, holds);
    if (threadIdx.x % 32 == 0 && votes) atomicAdd(total, (Count)__popc(votes));
}

template <typename Real>
__device__ void max_t(const Real* sums, long long first, long long stop, long long regressors,
                      long long size, const Real* means, const Real* scales, const Real* weights,
                      const Real* thresholds, long long first_pooled, long long columns,
                      Real* maxima, Count* exceedances) {
    long long permutation = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    bool counts = permutation < size;  // the others only take part in the ballots
    Real running = counts ? maxima[permutation] : 0, least = thresholds[first_pooled];
    for (long long column = first; column < stop; ++column) {
        const Real* own = sums + (column - first) * regressors * size + (counts ? permutation : 0);
        Real score = score_of(own, means + column * regressors, weights, regressors, size);
        score *= scales[column];
        running = score > running ? score : running;
        count_in_warp(counts && score >= thresholds[column], exceedances + column);
        count_in_warp(counts && running >= thresholds[column], exceedances + columns + column);
        if (counts && least > 0 && score >= least) {
            long long low = first_pooled;  // ends at the last threshold that the score reaches
            for (long long left = columns - first_pooled; left > 1; left -= left / 2)
                if (thresholds[low + left / 2] <= score) low += left / 2;
            atomicAdd(exceedances + 2 * columns + low, (Count)1);
        }
    }
    if (counts) maxima[permutation] = running;
}

#define MAX_T(name, Real)                                                                        \
    extern "C" __global__ void name(                                                             \
        const Real* sums, long long first, long long stop, long long regressors, long long size, \
        const Real* means, const Real* scales, const Real* weights, const Real* thresholds,      \
        long long first_pooled, long long columns, Real* maxima, Count* exceedances) {           \
        max_t(sums, first, stop, regressors, size, means, scales, weights, thresholds,           \
              first_pooled, columns, maxima, exceedances);                                       \
    }

MAX_T(max_t_float32, float)
MAX_T(max_t_float64, double)
