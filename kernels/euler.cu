// The Euler characteristic at every threshold, from one pass over the field.
//
// A voxel's level is the number of thresholds that it reaches. A cell of the cubical complex adds
// (-1)^dimension to the bin of its lowest corner. Along a row, a cell and the one that joins it to
// the next cancel unless the level falls, and a steady fall telescopes: only its ends are counted.

constexpr int LEVELS = 256;
constexpr int RUN = 16;  // consecutive voxels that a thread walks
constexpr int TILE_BYTES = 9 * 17 * 33;  // the largest tile, with its border

__device__ __forceinline__ int level(float value, float steps_per_unit) {
    constexpr float MIDDLE = LEVELS / 2;
    const float steps = floorf(value * steps_per_unit);
    return steps > -MIDDLE ? (int)(fminf(steps, MIDDLE - 1) + MIDDLE) : 0;
}

// Count the cells along a run. Their corners lie 0, A, B and A + B bytes from the run's voxels.
template <int A, int B>
__device__ __forceinline__ void count_run(const unsigned char* run, int sign, int* bins) {
    int previous = 0;
    bool falling = false;
#pragma unroll 4  // unrolled in full, this spills registers on sm_120
    for (int i = 0; i <= RUN; i++) {
        const int next = min(min((int)run[i], (int)run[i + A]),
                             min((int)run[i + B], (int)run[i + A + B]));
        if (next != previous && (next < previous) != falling) {
            falling = !falling;
            if (previous) atomicAdd(bins + previous, falling ? sign : -sign);
        }
        previous = next;
    }
    if (falling && previous) atomicAdd(bins + previous, -sign);
}

template <int TZ, int TY, int TX>
__device__ __forceinline__ void count_tiles(
    const float* __restrict__ field, const float* __restrict__ other, unsigned blocks,
    long long nz, long long ny, long long nx, float steps_per_unit,
    unsigned char* tile, int* bins) {
    // The tile has one more voxel on the far side of each axis that the field has.
    constexpr int ROW = TX + 1, PLANE = ROW * (TY + (TY > 1)), SIZE = PLANE * (TZ + (TZ > 1));
    static_assert(TZ * TY * TX == THREADS * RUN && SIZE <= TILE_BYTES, "one run a thread");
    // Tiles, like blocks, number fewer than 2^31; only voxels need 64 bits.
    const unsigned tiles_z = (nz + TZ - 1) / TZ, tiles_y = (ny + TY - 1) / TY;
    const unsigned tiles_x = (nx + TX - 1) / TX, tiles = tiles_z * tiles_y * tiles_x;
    const int own = threadIdx.x * RUN;
    const unsigned char* run = tile + own / TX / TY * PLANE + own / TX % TY * ROW + own % TX;

    for (unsigned t = blockIdx.x % blocks; t < tiles; t += blocks) {
        const unsigned strip = t / tiles_x, slab = strip / tiles_y;
        const long long x0 = (long long)(t % tiles_x) * TX, y0 = (long long)(strip % tiles_y) * TY;
        const long long z0 = (long long)slab * TZ;
        const int own_z = (int)min(nz - z0, TZ + 1LL), own_y = (int)min(ny - y0, TY + 1LL);
        const int own_x = (int)min(nx - x0, TX + 1LL);
        const long long origin = ((blockIdx.x / blocks * nz + z0) * ny + y0) * nx + x0;
        for (int i = threadIdx.x; i < SIZE; i += THREADS) {
            const int z = i / PLANE, y = i % PLANE / ROW, x = i % ROW;
            int reached = 0;
            if (z < own_z && y < own_y && x < own_x) {
                const long long at = origin + (z * ny + y) * nx + x;
                reached = level(field[at], steps_per_unit);
                if (other) reached = min(reached, level(other[at], steps_per_unit));
            }
            tile[i] = (unsigned char)reached;
        }
        __syncthreads();  // the levels are loaded
        count_run<0, 0>(run, 1, bins);
        if constexpr (TY > 1) count_run<ROW, 0>(run, -1, bins);
        if constexpr (TZ > 1) {
            count_run<0, PLANE>(run, -1, bins);
            count_run<ROW, PLANE>(run, 1, bins);
        }
        __syncthreads();  // the levels are counted
    }
}

// euler_histogram: signed cell counts by level; summed from the top, they are the EC curve.
// Twin:    cpu.euler.euler_counts; test_euler_curve allows no difference.
// Layout:  field is (items, nz, ny, nx); other is the same or null, and the lower of the two
//          counts. histogram is (items, LEVELS), zeroed, to be read as signed; bin 0 is left alone.
// Input:   NaN reaches no threshold.
// Edges:   cells that leave the field add nothing.
// Launch:  THREADS a block, `blocks` an item, striding over its tiles of THREADS * RUN voxels.
// Traffic: per voxel and field, at most 4.9 bytes read in 3-D and 4.2 in 2-D.
extern "C" __global__ void __launch_bounds__(THREADS, 4) euler_histogram(
    const float* __restrict__ field, const float* __restrict__ other, unsigned blocks,
    long long nz, long long ny, long long nx, float steps_per_unit,
    unsigned long long* __restrict__ histogram) {
    static_assert(LEVELS == THREADS, "one bin a thread");
    __shared__ unsigned char tile[TILE_BYTES];
    __shared__ int bins[LEVELS];
    bins[threadIdx.x] = 0;
    if (nz > 1)
        count_tiles<8, 16, 32>(field, other, blocks, nz, ny, nx, steps_per_unit, tile, bins);
    else if (ny > 1)
        count_tiles<1, 32, 128>(field, other, blocks, 1, ny, nx, steps_per_unit, tile, bins);
    else
        count_tiles<1, 1, 4096>(field, other, blocks, 1, 1, nx, steps_per_unit, tile, bins);
    const long long count = bins[threadIdx.x];
    if (count)
        atomicAdd(histogram + (long long)(blockIdx.x / blocks) * LEVELS + threadIdx.x,
                  (unsigned long long)count);
}
