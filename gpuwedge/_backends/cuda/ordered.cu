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

// A thread for each leaf of each row of `values`, which is (rows, size). A leaf has 8 to 128 terms,
// from one of the `starts` to the next. A thread reads 64 neighbouring bytes at a time.
extern "C" __global__ void __launch_bounds__(256) sum_leaves(
    const double* values, long long rows, long long size, const long long* starts,
    long long leaves, double* out) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= rows * leaves) return;
    const long long row = at / leaves, leaf = at % leaves;
    const double* next = values + row * size + starts[leaf];
    const double* stop = values + row * size + starts[leaf + 1];
    double lanes[8];
#pragma unroll
    for (int lane = 0; lane < 8; ++lane) lanes[lane] = next[lane];
    for (next += 8; stop - next >= 8; next += 8) {
#pragma unroll
        for (int lane = 0; lane < 8; ++lane) lanes[lane] += next[lane];
    }
    double total = ((lanes[0] + lanes[1]) + (lanes[2] + lanes[3])) +
                   ((lanes[4] + lanes[5]) + (lanes[6] + lanes[7]));
    for (; next < stop; ++next) total += *next;
    out[leaf * rows + row] = total;
}

// A thread for each entry of `out`. The left matrix has `rows` rows, in CSR form.
extern "C" __global__ void __launch_bounds__(256) multiply_sparse(
    const long long* indptr, const int* indices, const double* entries, const double* right,
    long long rows, long long columns, double* out) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= rows * columns) return;
    const double* column = right + at % columns;
    double total = 0.0;
    for (long long entry = indptr[at / columns]; entry < indptr[at / columns + 1]; ++entry)
        total = __dadd_rn(total, __dmul_rn(entries[entry], column[indices[entry] * columns]));
    out[at] = total;
}
