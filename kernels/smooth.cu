// Correlation along one axis. gpuscan/backends/cuda/smoothing.py picks the kernel and its tile.

// Consecutive outputs that a thread keeps in registers. The number is odd, so that threads this
// many floats apart use different shared-memory banks.
constexpr int OUTPUTS = 7;

// Thread t visits cells t, t + THREADS, ... of a table, and only its first step takes a division.
struct Walk {
    int row, column, length, rows_a_step, columns_a_step;

    __device__ __forceinline__ Walk(unsigned row_length)
        : row(threadIdx.x / row_length), column(threadIdx.x % row_length), length(row_length),
          rows_a_step(THREADS / row_length), columns_a_step(THREADS % row_length) {}

    __device__ __forceinline__ void step() {
        row += rows_a_step;
        column += columns_a_step;
        if (column >= length) {
            row++;
            column -= length;
        }
    }
};

__device__ __forceinline__ int padded_taps(int radius) {
    return (2 * radius + OUTPUTS) / OUTPUTS * OUTPUTS;
}

__device__ __forceinline__ void load_taps(const float* taps, int radius, float* weights) {
    for (int k = threadIdx.x; k < padded_taps(radius); k += THREADS)
        weights[k] = k <= 2 * radius ? taps[k] : 0.0f;
}

// sums[j] = sum over k < n_taps of weights[k] * samples[(j + k) * STRIDE]. The samples slide
// through registers, so OUTPUTS multiply-adds cost two reads of shared memory.
template <int STRIDE>
__device__ __forceinline__ void correlate(
    const float* samples, const float* weights, int n_taps, float (&sums)[OUTPUTS]) {
    float held[2 * OUTPUTS];
#pragma unroll
    for (int j = 0; j < OUTPUTS; j++) {
        sums[j] = 0.0f;
        held[OUTPUTS + j] = samples[j * STRIDE];
    }
    for (int first = 0; first < n_taps; first += OUTPUTS) {
#pragma unroll
        for (int j = 0; j < OUTPUTS; j++) {
            held[j] = held[OUTPUTS + j];
            held[OUTPUTS + j] = samples[(first + OUTPUTS + j) * STRIDE];
        }
#pragma unroll
        for (int k = 0; k < OUTPUTS; k++) {
            const float weight = weights[first + k];
#pragma unroll
            for (int j = 0; j < OUTPUTS; j++) sums[j] += weight * held[j + k];
        }
    }
}

template <int COLUMNS>
__device__ __forceinline__ void filter_columns(
    const float* __restrict__ src, float* __restrict__ dst,
    const float* __restrict__ taps, int radius, const float* __restrict__ gain,
    long long n_outer, long long n_axis, long long n_inner, int height, float* shared) {
    const int n_taps = padded_taps(radius);
    const int lane = threadIdx.x % COLUMNS, team = threadIdx.x / COLUMNS;
    constexpr int TEAMS = THREADS / COLUMNS;
    float* tile = shared + n_taps + lane;

    const unsigned across = (unsigned)((n_outer * n_inner + COLUMNS - 1) / COLUMNS);
    const long long column = (long long)(blockIdx.x % across) * COLUMNS + lane;
    const long long first = (long long)(blockIdx.x / across) * height;
    const long long origin = column / n_inner * n_axis * n_inner + column % n_inner;
    const bool active = column < n_outer * n_inner;

    load_taps(taps, radius, shared);
    for (int row = team; row < height + n_taps; row += TEAMS) {
        const long long at = first + row - radius;
        const bool needed = active && at >= 0 && at < n_axis && row < height + 2 * radius;
        tile[row * COLUMNS] = needed ? src[origin + at * n_inner] : 0.0f;
    }
    __syncthreads();  // the columns are loaded
    if (!active) return;

    for (int row = team * OUTPUTS; row < height && first + row < n_axis; row += TEAMS * OUTPUTS) {
        float sums[OUTPUTS];
        correlate<COLUMNS>(tile + row * COLUMNS, shared, n_taps, sums);
#pragma unroll
        for (int j = 0; j < OUTPUTS; j++) {
            const long long at = first + row + j;
            if (at < n_axis) dst[origin + at * n_inner] = gain ? sums[j] * gain[at] : sums[j];
        }
    }
}

// smooth_columns: correlate with 2 * radius + 1 taps along an axis that is not the last.
// Twin:    cpu.smoothing._filter_middle; test_smooth allows 1e-5 of the largest |value|.
// Layout:  src, dst are (n_outer, n_axis, n_inner) and do not overlap; gain is (n_axis) or null.
// Input:   finite.
// Edges:   samples beyond the axis count as 0.
// Launch:  THREADS a block; a block takes `columns` (32, 16 or 8) of the n_outer * n_inner
//          columns and `height` outputs of each, a multiple of OUTPUTS. Shared floats:
//          padded_taps(radius) for the taps and columns * (height + padded_taps(radius)).
// Traffic: at most 4 * (1 + 2 * radius / height) bytes read and 4 written per voxel.
extern "C" __global__ void __launch_bounds__(THREADS, 4) smooth_columns(
    const float* __restrict__ src, float* __restrict__ dst,
    const float* __restrict__ taps, int radius, const float* __restrict__ gain,
    long long n_outer, long long n_axis, long long n_inner, int columns, int height) {
    extern __shared__ float tiles[];
    if (columns == 32)
        filter_columns<32>(src, dst, taps, radius, gain, n_outer, n_axis, n_inner, height, tiles);
    else if (columns == 16)
        filter_columns<16>(src, dst, taps, radius, gain, n_outer, n_axis, n_inner, height, tiles);
    else
        filter_columns<8>(src, dst, taps, radius, gain, n_outer, n_axis, n_inner, height, tiles);
}

// smooth_rows: correlate with 2 * radius + 1 taps along the last axis, then apply the gains.
// Twin:    cpu.smoothing._filter_last; test_smooth allows 1e-5 of the largest |value|.
// Layout:  src, dst are (n_rows, n_axis) and do not overlap; gain is (n_axis) or null; map is
//          null or has map_size values, and repeats along dst.
// Input:   src is finite; map may hold NaN.
// Edges:   samples beyond the axis count as 0.
// Launch:  THREADS a block; a block takes `width` outputs, a multiple of OUTPUTS, of each of `rows`
//          rows. rows * width <= THREADS * OUTPUTS, and rows is 1 unless width >= n_axis. Shared
//          floats: padded_taps(radius) for the taps and rows * (width + padded_taps(radius)).
// Traffic: 4 bytes read and 4 written per voxel, 4 more for a map, and a halo only in long rows.
extern "C" __global__ void __launch_bounds__(THREADS, 4) smooth_rows(
    const float* __restrict__ src, float* __restrict__ dst,
    const float* __restrict__ taps, int radius, const float* __restrict__ gain,
    const float* __restrict__ map, long long map_size,
    long long n_rows, long long n_axis, int rows, int width) {
    extern __shared__ float shared[];
    const int n_taps = padded_taps(radius), pitch = width + n_taps;
    float* tile = shared + n_taps;

    const unsigned along = (unsigned)((n_axis + width - 1) / width);
    const long long first_row = (long long)(blockIdx.x / along) * rows;
    const long long first = (long long)(blockIdx.x % along) * width;
    const long long origin = first_row * n_axis + first;
    const int own_rows = (int)min((long long)rows, n_rows - first_row);
    const int own_width = (int)min((long long)width, n_axis - first);

    load_taps(taps, radius, shared);
    for (Walk at(pitch); at.row < own_rows; at.step()) {
        const int step = at.column - radius;
        const bool needed = first + step >= 0 && first + step < n_axis && step < width + radius;
        tile[at.row * pitch + at.column] = needed ? src[origin + at.row * n_axis + step] : 0.0f;
    }
    __syncthreads();  // the rows are loaded

    const int own_row = (int)threadIdx.x * OUTPUTS / width;
    float* own = tile + own_row * pitch + (int)threadIdx.x * OUTPUTS % width;
    float sums[OUTPUTS];
    if (own_row < own_rows) correlate<1>(own, shared, n_taps, sums);
    __syncthreads();  // the samples are spent

    // The sums pass through the tile so that consecutive threads write consecutive addresses.
    if (own_row < own_rows) {
#pragma unroll
        for (int j = 0; j < OUTPUTS; j++) own[j] = sums[j];
    }
    __syncthreads();  // the sums are staged

    long long to = origin + threadIdx.x, in_map = map ? to % map_size : 0;
    const int map_step = map && map_size <= THREADS ? THREADS % (int)map_size : THREADS;
    for (Walk at(own_width); at.row < own_rows; at.step(), to += THREADS) {
        float value = tile[at.row * pitch + at.column];
        if (gain) value *= gain[first + at.column];
        if (map) {
            value *= map[in_map];
            in_map += map_step;
            if (in_map >= map_size) in_map -= map_size;
        }
        dst[to] = value;
    }
}

// smooth_untiled: correlate along any axis with a filter too wide for shared memory.
// Twin:    cpu.smoothing.smooth, one axis; test_smooth allows 1e-5 of the largest |value|.
// Layout:  src, dst hold `size` values as (outer, n_axis, n_inner); gain and map as in smooth_rows.
// Input:   src is finite; map may hold NaN.
// Edges:   samples beyond the axis count as 0.
// Launch:  THREADS a block, one thread a voxel.
// Traffic: one coalesced read a tap, which the caches must serve, and 4 bytes written per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) smooth_untiled(
    const float* __restrict__ src, float* __restrict__ dst,
    const float* __restrict__ taps, int radius, const float* __restrict__ gain,
    const float* __restrict__ map, long long map_size,
    long long size, long long n_axis, long long n_inner) {
    const long long i = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (i >= size) return;
    const long long at = i / n_inner % n_axis, last = min((long long)radius, n_axis - 1 - at);
    float sum = 0.0f;
    for (long long step = -min((long long)radius, at); step <= last; step++)
        sum += taps[radius + step] * src[i + step * n_inner];
    if (gain) sum *= gain[at];
    if (map) sum *= map[i % map_size];
    dst[i] = sum;
}
