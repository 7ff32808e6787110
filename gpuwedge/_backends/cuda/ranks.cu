// Ranks with ties. `values` is (rows, size), and `ordered` holds the same rows, each sorted.
//
// A thread takes one value, and finds by bisection how many of its row are below it, and how many
// are not above it. Neighbouring threads search one row, which stays in the cache.

extern "C" __global__ void __launch_bounds__(256) tie_spans(
    const double* values, const double* ordered, long long rows, long long size, int* starts,
    int* stops) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= rows * size) return;
    const double value = values[at];
    const double* row = ordered + at / size * size;
    int below = 0, not_above = 0;
    for (int left = (int)size; left > 1; left -= left / 2) {
        if (row[below + left / 2] < value) below += left / 2;
        if (row[not_above + left / 2] <= value) not_above += left / 2;
    }
    starts[at] = below + (row[below] < value);
    stops[at] = not_above + 1;  // the value itself is in the row
}
