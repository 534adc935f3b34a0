// Linear combinations of a field's items, as tiled matrix products.

// A block makes SIDE combinations at SIDE voxels; each of its 16 x 16 threads makes EACH x EACH.
// gpuscan/backends/cuda/__init__.py launches with the same SIDE.
constexpr int SIDE = 64;
constexpr int EACH = 4;
constexpr int DEPTH = 16;

struct Tile {
    long long first_row, first_voxel;
    int down, across;  // this thread has rows down + 16 i and voxels across + 16 j

    // Rows run fastest, so that blocks which read the same voxels meet in the cache.
    __device__ __forceinline__ Tile(long long rows) {
        const unsigned row_tiles = (unsigned)((rows + SIDE - 1) / SIDE);
        first_row = (long long)(blockIdx.x % row_tiles) * SIDE;
        first_voxel = (long long)(blockIdx.x / row_tiles) * SIDE;
        down = threadIdx.x / 16;
        across = threadIdx.x % 16;
    }
    __device__ __forceinline__ long long row(int i) const { return first_row + down + 16 * i; }
    __device__ __forceinline__ long long voxel(int j) const { return first_voxel + across + 16 * j; }
};

// sums = this thread's part of weights^T field. weights is (items, rows); field is (items, size).
__device__ __forceinline__ void multiply_tile(
    const Tile& tile, const float* __restrict__ weights, const float* __restrict__ field,
    long long rows, int items, long long size, float (&sums)[EACH][EACH]) {
    __shared__ float left[DEPTH][SIDE], right[DEPTH][SIDE];
    for (int i = 0; i < EACH; i++)
        for (int j = 0; j < EACH; j++) sums[i][j] = 0.0f;
    const int column = threadIdx.x % SIDE;
    const long long row = tile.first_row + column, voxel = tile.first_voxel + column;
    for (int start = 0; start < items; start += DEPTH) {
        const int depth = min(DEPTH, items - start);
#pragma unroll 1
        for (int d = threadIdx.x / SIDE; d < depth; d += THREADS / SIDE) {
            left[d][column] = row < rows ? weights[(start + d) * rows + row] : 0.0f;
            right[d][column] = voxel < size ? field[(start + d) * size + voxel] : 0.0f;
        }
        __syncthreads();  // tiles complete
#pragma unroll 2
        for (int d = 0; d < depth; d++)
            for (int i = 0; i < EACH; i++)
                for (int j = 0; j < EACH; j++)
                    sums[i][j] += left[d][tile.down + 16 * i] * right[d][tile.across + 16 * j];
        __syncthreads();  // tiles used up
    }
}

// Calls use(i, numerators, explained) for this thread's rows FROM to TO of `Projections` in
// gpuscan/backends/protocol.py; explained is what the later directions take from the norms.
template <int FROM, int TO, bool LENGTH, typename Use>
__device__ __forceinline__ void project_rows(
    const Tile& tile, const float* __restrict__ weights, const float* __restrict__ field,
    long long draws, int directions, int first, int added, int items, long long size, Use use) {
    float sums[EACH][EACH], explained[EACH][EACH] = {}, squares[EACH][EACH] = {};
    for (int k = directions - 1; k >= 0; k--) {
        multiply_tile(tile, weights + k * draws * items, field, draws, items, size, sums);
        const float sign = k < first ? 0.0f : k < first + added ? -1.0f : 1.0f;
        for (int i = FROM; i < TO; i++)
            for (int j = 0; j < EACH; j++) {
                const float square = sums[i][j] * sums[i][j];
                explained[i][j] += sign * square;
                if (LENGTH && k < first) squares[i][j] += square;
            }
    }
#pragma unroll
    for (int i = FROM; i < TO; i++) {
        for (int j = 0; LENGTH && j < EACH; j++) sums[i][j] = sqrtf(squares[i][j]);
        use(i, sums[i], explained[i]);
    }
}

// weights is (directions, items, draws). A length takes a third sum, for which the registers hold
// only half of the rows at a time.
template <typename Use>
__device__ __forceinline__ void project_tile(
    const Tile& tile, const float* __restrict__ weights, const float* __restrict__ field,
    long long draws, int directions, int effects, int added, int items, long long size, Use use) {
    if (effects == 0) {
        project_rows<0, EACH, false>(tile, weights, field, draws, directions, 1, added, items, size, use);
        return;
    }
    project_rows<0, EACH / 2, true>(tile, weights, field, draws, directions, effects, added, items, size, use);
    project_rows<EACH / 2, EACH, true>(tile, weights, field, draws, directions, effects, added, items, size, use);
}

// project: each draw's numerator at every voxel, and what is under its root.
// Twin:    CpuBackend.project; test_project allows 1e-5.
// Layout:  field is (items, size); norms is (size); tops and lefts are (draws, size). norms and
//          lefts may both be null.
// Input:   where lefts would be negative or NaN, it is 0.
// Launch:  THREADS a block, one block a Tile.
// Traffic: as projection_extremes, and 4 or 8 bytes written per voxel of each draw.
extern "C" __global__ void __launch_bounds__(THREADS, 4) project(
    const float* __restrict__ weights, const float* __restrict__ field,
    const float* __restrict__ norms, float* __restrict__ tops, float* __restrict__ lefts,
    long long draws, int directions, int effects, int added, int items, long long size) {
    const Tile tile(draws);
    const auto use = [&](int i, const float (&sums)[EACH], const float (&explained)[EACH]) {
#pragma unroll
        for (int j = 0; j < EACH; j++) {
            if (tile.row(i) >= draws || tile.voxel(j) >= size) continue;
            const long long at = tile.row(i) * size + tile.voxel(j);
            tops[at] = sums[j];
            if (norms) lefts[at] = fmaxf(norms[tile.voxel(j)] - explained[j], 0.0f);
        }
    };
    project_tile(tile, weights, field, draws, directions, effects, added, items, size, use);
}

// The signed square of the value behind a sort key, less a margin for rounding; NaN for no value.
__device__ __forceinline__ float square_to_beat(unsigned key) {
    const float value = __uint_as_float(key >> 31 ? key & 0x7fffffffu : ~key);
    return (value - 1e-6f * fabsf(value)) * fabsf(value);
}

// projection_extremes: the least and greatest of each draw's ratio over the voxels.
// Twin:    CpuBackend.projection_extremes; test_projection_extremes allows 1e-5.
// Layout:  field is (items, size); norms is (size), or null for the numerator alone; keys is
//          (draws, 2), zeroed, and receives sort keys as in `extremes`.
// Input:   a voxel that is NaN, or has nothing left under the root, is skipped.
// Launch:  THREADS a block, one block a Tile.
// Traffic: the field once for each direction and SIDE draws, mostly from the cache.
extern "C" __global__ void __launch_bounds__(THREADS, 4) projection_extremes(
    const float* __restrict__ weights, const float* __restrict__ field,
    const float* __restrict__ norms, unsigned* keys,
    long long draws, int directions, int effects, int added, int items, long long size) {
    const Tile tile(draws);
    if (norms) {
        // Outside the mask there is nothing to multiply.
        const long long voxel = tile.first_voxel + threadIdx.x;
        const float norm = threadIdx.x < SIDE && voxel < size ? norms[voxel] : not_a_number();
        if (!__syncthreads_count(added ? known(norm) : norm > 0.0f)) return;
    }
    const auto use = [&](int i, const float (&sums)[EACH], const float (&explained)[EACH]) {
        // Keys only grow, so a stale read costs no more than needless work.
        unsigned* own = keys + 2 * min(tile.row(i), draws - 1);
        const float below = -square_to_beat(own[0]), above = square_to_beat(own[1]);
        unsigned low = 0, high = 0;
#pragma unroll
        for (int j = 0; j < EACH; j++) {
            if (tile.voxel(j) >= size) continue;
            const float left = norms ? norms[tile.voxel(j)] - explained[j] : 1.0f;
            // Few voxels beat the extremes so far, and the others need no root and no division.
            const float square = sums[j] * fabsf(sums[j]);
            if (!(left > 0.0f) || (square > below * left && square < above * left)) continue;
            const float value = sums[j] / sqrtf(left);
            low = max(low, sort_key(-value));
            high = max(high, sort_key(value));
        }
        for (int delta = 8; delta > 0; delta /= 2) {
            low = max(low, __shfl_down_sync(0xffffffffu, low, delta));
            high = max(high, __shfl_down_sync(0xffffffffu, high, delta));
        }
        if (tile.across == 0 && tile.row(i) < draws) {
            if (low > own[0]) atomicMax(own, low);
            if (high > own[1]) atomicMax(own + 1, high);
        }
    };
    project_tile(tile, weights, field, draws, directions, effects, added, items, size, use);
}

// item_sum: the weighted sum of the items, or of their squares.
// Twin:    CpuBackend.item_sum; test_item_sum allows 1e-5.
// Layout:  field is (items, size); weights is (items); dst is (size).
// Input:   an item of weight 0 is not read.
// Launch:  THREADS a block, one thread a voxel.
// Traffic: 4 bytes read per voxel of each item used, and 4 written per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) item_sum(
    const float* __restrict__ field, const float* __restrict__ weights, float* __restrict__ dst,
    int items, long long size, int squared) {
    const long long voxel = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (voxel >= size) return;
    float sum = 0.0f;
    for (int item = 0; item < items; item++) {
        if (weights[item] == 0.0f) continue;
        const float value = field[item * size + voxel];
        sum += weights[item] * (squared ? value * value : value);
    }
    dst[voxel] = sum;
}
