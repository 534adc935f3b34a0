// running_sums: replace each line along one axis by its running sum; once an axis makes a
//          summed-area table.
// Twin:    numpy.cumsum, which adds in the same order.
// Layout:  tables is seen as (lines / inner, length, inner).
// Launch:  THREADS a block, one thread a line.
// Traffic: 8 bytes read and 8 written per entry.
extern "C" __global__ void __launch_bounds__(THREADS) running_sums(
    double* __restrict__ tables, long long lines, long long length, long long inner) {
    const long long line = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (line >= lines) return;
    double* entry = tables + line / inner * length * inner + line % inner;
    double sum = 0;
    for (long long i = 0; i < length; i++, entry += inner) *entry = sum += *entry;
}

enum Law { GAUSSIAN, POISSON, BERNOULLI };

// A box in a summed-area table: its first corner, and the steps to the far ones (0: no such axis).
struct Box {
    long long corner, dz, dy;
    int dx;

    __device__ __forceinline__ double plane(const double* at) const {
        const double row = at[dx] - at[0];
        return dy ? at[dy + dx] - at[dy] - row : row;
    }
    __device__ __forceinline__ double sum(const double* table) const {
        const double first = plane(table + corner);
        return dz ? plane(table + corner + dz) - first : first;
    }
};

// At least `deviance`, in float32, which most GPUs do 32 or 64 times as fast. A cell that is a share
// r below its mean adds at most 1 + min(r, 1) times its chi-square; one above it, its chi-square.
__device__ __forceinline__ float most_deviance(
    float excess, float expected, int law, float total, float odds) {
    // The two margins are for rounding, in this difference and in all the rest.
    const float outside = fmaxf(total * (1 - 1e-6f) - expected, 1e-9f * total);
    float sum = 0;
#pragma unroll 1
    for (int cell = 0; cell < (law == BERNOULLI ? 4 : 2); cell += total > 0 ? 1 : 2) {
        const float ratio = excess / ((cell & 1 ? outside : expected) * (cell & 2 ? odds : 1));
        const float fall = law == GAUSSIAN ? 0 : cell == 0 || cell == 3 ? -ratio : ratio;
        sum += excess * ratio * (1 + fminf(fmaxf(fall, 0), 1));
    }
    return sum * (1 + 1e-5f);
}

// Twice the log likelihood ratio, over the cells of BoxSearch.cells.
__device__ __forceinline__ double deviance(
    double excess, double expected, int law, double total, double odds) {
    const double outside = max(total - expected, 1e-9 * total);
    if (law == GAUSSIAN) return excess * excess * (1 / expected + (total > 0 ? 1 / outside : 0));
    double sum = 0;
#pragma unroll 1
    for (int cell = 0; cell < 4; cell++) {
        const double mean = (cell & 1 ? outside : expected) * (cell & 2 ? odds : 1);
        if (mean <= 0 || (cell & 1 && total == 0)) continue;
        const double ratio = max((cell == 0 || cell == 3 ? excess : -excess) / mean, 1e-16 - 1);
        sum += 2 * mean * ((1 + ratio) * log1p(ratio) - ratio);
    }
    return max(sum, 0.0);
}

// best_boxes: at each voxel, keep the strongest of the boxes centred there with sizes numbered
//          from `first` up to `last`.
// Twin:    cpu.boxes.best_boxes; test_boxes allows 1e-6 of a score.
// Layout:  sums is (items, channels) summed-area tables, each one longer than the image on its
//          ndim axes. means and gaps are one such table each, or null. scores and sizes are
//          (items, nz, ny, nx), zeroed before the first launch.
// Input:   mean is the least of a voxel; total is 0 for a known baseline.
// Edges:   a box that leaves the image or holds a gap is skipped.
// Launch:  THREADS a block, one thread a voxel.
// Traffic: 2^ndim reads per box and table, which neighbouring threads and sizes share in the cache.
extern "C" __global__ void __launch_bounds__(THREADS, 4) best_boxes(
    const double* __restrict__ sums, const double* __restrict__ means,
    const double* __restrict__ gaps, float* __restrict__ scores, int* __restrict__ sizes,
    int ndim, int channels, long long voxels, int nz, int ny, int nx,
    int low_z, int low_y, int low_x, int count_y, int count_x, int first, int last,
    int law, int sign, double mean, double total, double odds) {
    const long long voxel = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (voxel >= voxels) return;
    const int x = voxel % nx, y = voxel / nx % ny, z = voxel / nx / ny % nz;
    const long long row = ndim > 1 ? nx + 1 : 0, plane = ndim > 2 ? row * (ny + 1) : 0;
    const long long table = ndim > 2 ? plane * (nz + 1) : (nx + 1LL) * (ny + ndim - 1);
    sums += voxel / nx / ny / nz * channels * table;
    float best = scores[voxel];
    int best_size = sizes[voxel];

    // Unsigned, because signed division takes enough registers to spill under NVRTC 12.
    for (unsigned size = first; size < (unsigned)last; size++) {
        const int hx = low_x + size % count_x, hy = low_y + size / count_x % count_y;
        const int hz = low_z + size / count_x / count_y;
        const int x0 = x - (hx - 1) / 2, y0 = y - (hy - 1) / 2, z0 = z - (hz - 1) / 2;
        if (min(x0, min(y0, z0)) < 0 || x0 + hx > nx || y0 + hy > ny || z0 + hz > nz) continue;
        const Box box = {z0 * plane + y0 * row + x0, hz * plane, hy * row, hx};
        double excess = box.sum(sums);
        if (channels > 1) {
            excess *= excess;
#pragma unroll 1
            for (int channel = 1; channel < channels; channel++) {
                const double part = box.sum(sums + channel * table);
                excess += part * part;
            }
        }
        // Only the sums need float64, unless the box may be the best so far.
        const float rough = channels > 1 ? sqrtf(excess) : (float)excess;
        if (sign * rough < 0 || (gaps && box.sum(gaps) > 0)) continue;
        const double summed = means ? box.sum(means) : 0;
        const float about = fmaxf(summed, (float)mean * hz * hy * hx);
        if (most_deviance(rough, about, law, total, odds) < best * best) continue;
        if (channels > 1) excess = sqrt(excess);
        const double expected = max(summed, mean * hz * hy * hx);
        const float strength = sqrt(deviance(excess, expected, law, total, odds));
        if (strength > fabsf(best)) {
            best = excess < 0 ? -strength : strength;
            best_size = size;
        }
    }
    scores[voxel] = best;
    sizes[voxel] = best_size;
}
