// gather: dst[i] = field[indices[i]].
// Twin:    CpuBackend.gather; test_gather allows no difference.
// Layout:  indices and dst hold `count` values.
// Input:   the caller has checked that every index is in the field.
// Launch:  THREADS a block, one thread an index.
// Traffic: 12 bytes read and 4 written per index.
extern "C" __global__ void __launch_bounds__(THREADS) gather(
    const float* __restrict__ field, const long long* __restrict__ indices,
    float* __restrict__ dst, long long count) {
    const long long i = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (i < count) dst[i] = field[indices[i]];
}

// gather_bytes: the same for values of any `size`.
// Twin:    NumPy's take; test_an_image_on_the_device_stays_there allows no difference.
// Launch:  THREADS a block, one thread a byte of dst.
// Traffic: 9 bytes read and 1 written per byte.
extern "C" __global__ void __launch_bounds__(THREADS) gather_bytes(
    const unsigned char* __restrict__ values, const long long* __restrict__ indices,
    unsigned char* __restrict__ dst, long long count, int size) {
    const long long i = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (i < count * size) dst[i] = values[indices[i / size] * size + i % size];
}

// trim: copy a field without margins of mz, my and mx voxels on each side.
// Twin:    CpuBackend.trim; test_trim allows no difference.
// Layout:  dst is (items, nz, ny, nx); src is (items, nz + 2 mz, ny + 2 my, nx + 2 mx).
// Launch:  THREADS a block, one block a Chunk of dst.
// Traffic: 4 bytes read and 4 written per voxel of dst.
extern "C" __global__ void __launch_bounds__(THREADS) trim(
    const float* __restrict__ src, float* __restrict__ dst, long long nz, long long ny,
    long long nx, int mz, int my, int mx) {
    const Chunk chunk = block_chunk(nz * ny * nx);
    for (int i = threadIdx.x; i < chunk.count; i += THREADS) {
        const long long voxel = chunk.within + i, row = voxel / nx;
        const long long plane = chunk.item * (nz + 2 * mz) + row / ny + mz;
        const long long line = plane * (ny + 2 * my) + row % ny + my;
        dst[chunk.first + i] = src[line * (nx + 2 * mx) + voxel % nx + mx];
    }
}
