// Scores, running maxima and exceedances of a block of columns: `RankedColumns` in batches.py.
//
// `sums` has a row of `pitch` numbers for each column, which begins with (regressors, permutations).
// With no regressors, it holds the scores themselves.
//
// The columns are cut into *segments*, and a thread takes one permutation through one segment.
// Neighbouring threads read neighbouring permutations. There are three launches:
//
//   segment_maxima   each segment's largest score
//   carry_maxima     turns those into the largest score before each segment
//   count_scores     goes on from there, so its running maximum is the step-down's
//
// A warp counts with one ballot and one atomic addition. The operations on floats follow
// `scores_of`, and none is fused.

typedef unsigned long long u64;

template <typename Real>
struct Block {
    const Real *sums, *means, *scales, *weights;
    long long pitch, first, stop, segment, regressors, size;
};

template <typename Real>
__device__ Real squared_gaps(const Real* sums, const Real* means, const Real* weights,
                             long long regressors, long long size) {
    const Real first_gap = sums[0] - means[0];
    if (regressors == 1) return first_gap * first_gap;
    Real lanes[32];  // unrolled, so that they stay in registers
#pragma unroll
    for (int lane = 0; lane < 32; ++lane) lanes[lane] = 0;
    for (long long first = 0; first < regressors; first += 32) {
#pragma unroll
        for (int lane = 0; lane < 32; ++lane) {
            long long at = first + lane;
            if (at < regressors) {
                const Real gap = sums[at * size] - means[at];
                const Real square = gap * gap;
                const Real term = square * weights[at];
                lanes[lane] = lanes[lane] + term;
            }
        }
    }
#pragma unroll
    for (int half = 16; half; half /= 2) {
#pragma unroll
        for (int lane = 0; lane < 16; ++lane)
            if (lane < half) lanes[lane] = lanes[lane] + lanes[lane + half];
    }
    return lanes[0];
}

template <typename Real>
__device__ Real score_of(const Block<Real>& block, long long column, long long permutation) {
    const Real* sums = block.sums + (column - block.first) * block.pitch + permutation;
    if (!block.regressors) return *sums;
    const Real* means = block.means + column * block.regressors;
    Real score = squared_gaps(sums, means, block.weights, block.regressors, block.size);
    return score * block.scales[column];
}

// A thread's permutation and its columns. Each segment has whole warps.
struct Place {
    long long segment, permutation, start, stop;
};

template <typename Real>
__device__ Place place_in(const Block<Real>& block) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    const long long width = (block.size + 31) / 32 * 32;
    const long long start = block.first + at / width * block.segment;
    const long long stop = start + block.segment < block.stop ? start + block.segment : block.stop;
    return {at / width, at % width, start, stop};
}

template <typename Real>
__device__ void segment_maxima(const Block<Real>& block, Real* largest) {
    const Place place = place_in(block);
    if (place.start >= place.stop || place.permutation >= block.size) return;
    Real running = 0;
    for (long long column = place.start; column < place.stop; ++column) {
        const Real score = score_of(block, column, place.permutation);
        running = score > running ? score : running;
    }
    largest[place.segment * block.size + place.permutation] = running;
}

// `maxima` hold those of all earlier blocks, and afterwards include this one.
template <typename Real>
__device__ void carry_maxima(Real* largest, long long segments, long long size, Real* maxima) {
    const long long permutation = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (permutation >= size) return;
    Real running = maxima[permutation];
    for (long long at = permutation; at < segments * size; at += size) {
        const Real own = largest[at];
        largest[at] = running;
        running = own > running ? own : running;
    }
    maxima[permutation] = running;
}

__device__ void count_in_warp(bool holds, u64* total) {
    unsigned votes = __ballot_sync(0xffffffffu, holds);
    if (threadIdx.x % 32 == 0 && votes) atomicAdd(total, (u64)__popc(votes));
}

template <typename Real>
__device__ void count_scores(const Block<Real>& block, const Real* before, const Real* thresholds,
                             long long first_pooled, long long columns, u64* exceedances) {
    const Place place = place_in(block);
    if (place.start >= place.stop) return;
    const bool counts = place.permutation < block.size;  // the others only take part in the ballots
    const long long permutation = counts ? place.permutation : 0;
    const Real least = thresholds[first_pooled];
    Real running = before[place.segment * block.size + permutation];
    for (long long column = place.start; column < place.stop; ++column) {
        const Real score = score_of(block, column, permutation);
        running = score > running ? score : running;
        count_in_warp(counts && score >= thresholds[column], exceedances + column);
        count_in_warp(counts && running >= thresholds[column], exceedances + columns + column);
        if (counts && least > 0 && score >= least) {
            long long low = first_pooled;  // ends at the last threshold that the score reaches
            for (long long left = columns - first_pooled; left > 1; left -= left / 2)
                if (thresholds[low + left / 2] <= score) low += left / 2;
            atomicAdd(exceedances + 2 * columns + low, (u64)1);
        }
    }
}

#define PARAMETERS(Real)                                                                         \
    const Real *sums, const Real *means, const Real *scales, const Real *weights,                \
        long long pitch, long long first, long long stop, long long segment,                     \
        long long regressors, long long size
#define BLOCK(Real) \
    Block<Real> { sums, means, scales, weights, pitch, first, stop, segment, regressors, size }

#define KERNELS(suffix, Real)                                                                    \
    extern "C" __global__ void __launch_bounds__(256)                                            \
        segment_maxima_##suffix(PARAMETERS(Real), Real* largest) {                               \
        segment_maxima(BLOCK(Real), largest);                                                    \
    }                                                                                            \
    extern "C" __global__ void __launch_bounds__(256)                                            \
        carry_maxima_##suffix(Real* largest, long long segments, long long size, Real* maxima) { \
        carry_maxima(largest, segments, size, maxima);                                           \
    }                                                                                            \
    extern "C" __global__ void __launch_bounds__(256)                                            \
        count_scores_##suffix(PARAMETERS(Real), const Real* before, const Real* thresholds,      \
                              long long first_pooled, long long columns, u64* exceedances) {     \
        count_scores(BLOCK(Real), before, thresholds, first_pooled, columns, exceedances);       \
    }

KERNELS(float32, float)
KERNELS(float64, double)
