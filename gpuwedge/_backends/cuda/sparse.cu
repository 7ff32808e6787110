// The sums of sparse columns against a batch: `Backend.column_sums` in protocol.py.
//
// The columns are in CSR form. `labels` has a row of `pitch` bytes for each unit, in one of the
// codings of batches.py. A thread takes one column, regressor and permutation. A warp then shares
// each stored entry, and reads neighbouring labels: of two groups, only four bytes.

enum Coding { BITS, GROUPS, NUMBERS };

extern "C" __global__ void __launch_bounds__(256) sparse_sums(
    const long long* indptr, const int* indices, const int* entries, long long columns,
    const void* labels, long long pitch, int coding, long long regressors, long long size,
    double* out) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    const long long width = regressors * size;
    if (at >= columns * width) return;
    const long long column = at / width, slot = at % width;
    const long long regressor = slot / size, permutation = slot % size;
    long long total = 0;
    for (long long entry = indptr[column]; entry < indptr[column + 1]; ++entry) {
        const signed char* row = (const signed char*)labels + indices[entry] * pitch;
        int z;
        if (coding == BITS) z = row[permutation / 8] >> permutation % 8 & 1;
        else if (coding == GROUPS) z = ((const unsigned short*)row)[permutation] == regressor;
        else z = row[slot];
        total += z * entries[entry];
    }
    out[at] = (double)total;
}
