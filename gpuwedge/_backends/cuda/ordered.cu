// Floating-point sums in the fixed orders that ordered.py describes. Arrays are row-major, and
// neighbouring threads read neighbouring columns.

const int LANES = 32;

// A thread for each lane of each column. `terms` is (size, columns), with at least LANES rows.
template <class T>
__device__ __forceinline__ void sum_lanes(const T* terms, long long size, long long columns, T* out) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= LANES * columns) return;
    T total = terms[at];
    for (long long next = at + LANES * columns; next < size * columns; next += LANES * columns)
        total = total + terms[next];
    out[at] = total;
}

extern "C" __global__ void __launch_bounds__(256) sum_lanes_float32(
    const float* terms, long long size, long long columns, float* out) {
    sum_lanes(terms, size, columns, out);
}

extern "C" __global__ void __launch_bounds__(256) sum_lanes_float64(
    const double* terms, long long size, long long columns, double* out) {
    sum_lanes(terms, size, columns, out);
}

// A thread for each entry of `out`. `left` is (rows, size), and `right` is (size, columns).
extern "C" __global__ void __launch_bounds__(256) multiply(
    const double* left, const double* right, long long rows, long long size, long long columns,
    double* out) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= rows * columns) return;
    const double *row = left + at / columns * size, *column = right + at % columns;
    double total = __dmul_rn(row[0], column[0]);
    for (long long term = 1; term < size; ++term)
        total = __dadd_rn(total, __dmul_rn(row[term], column[term * columns]));
    out[at] = total;
}
