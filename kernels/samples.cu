// Samples of a field, and their robust statistics. NaN is a missing value. All of these are portable.

// As in gpuscan/backends/protocol.py.
constexpr float MAD_PER_SD = 0.67448975f, CUT = 3.0f, CUT_VARIANCE = 0.97333692f;
// Bisection alone needs 32, and takes at least every other turn after the first few.
constexpr int MOST_TURNS = 96;

// The values of one row, or their magnitudes, as the whole block looks at them. A value of some
// rank is found by counting, which needs no memory and suits both vectors and warps.
struct Row {
    const float* values;
    int length;
    unsigned kept_bits;
    int count;
    float mean, least, greatest;

    __device__ __forceinline__ float at(int i) const {
        return __uint_as_float(__float_as_uint(values[i]) & kept_bits);
    }

    __device__ __forceinline__ Row(const float* rows, int n, bool magnitudes)
        : values(rows + (long long)blockIdx.x * n), length(n), kept_bits(~0u >> magnitudes) {
        int seen = 0, low = HIGHEST_KEY, high = LOWEST_KEY;
        float sum = 0;
        EACH(i, length) {
            const int gap = -!known(at(i)), key = rank_key(at(i)) & ~gap;
            seen += 1 + gap;
            sum += of_rank_key(key);
            low = min(low, key | (gap & HIGHEST_KEY));
            high = max(high, key | (gap & LOWEST_KEY));
        }
        count = block_sum(seen), mean = block_sum(sum) / max(count, 1);
        least = of_rank_key(block_min(low)), greatest = of_rank_key(block_max(high));
    }

    __device__ __forceinline__ int count_below(float bound) const {
        int below = 0;
        EACH(i, length) below += at(i) < bound;
        return block_sum(below);
    }

    // Move both ends inwards to the nearest values.
    __device__ __forceinline__ void tighten(float& from, float& to) const {
        int low = HIGHEST_KEY, high = LOWEST_KEY;
        EACH(i, length) {
            const int out = -!((at(i) >= from) & (at(i) <= to)), key = rank_key(at(i)) & ~out;
            low = min(low, key | (out & HIGHEST_KEY));
            high = max(high, key | (out & LOWEST_KEY));
        }
        from = of_rank_key(block_min(low)), to = of_rank_key(block_max(high));
    }

    // The secant method on the counts, within ends that always hold the answer.
    __device__ __forceinline__ float of_rank(int rank) const {
        float low = least, high = greatest, bound = mean, before = least;
        int below = 0, up_to = count, counted = 0;
        for (int turn = 0; low < high && turn < MOST_TURNS; turn++) {
            if (!(bound > low && bound <= high))
                bound = low + (high - low) * ((rank + 0.5f - below) / (up_to - below));
            if (!(bound > low && bound <= high) || (turn > 8 && turn % 2))
                bound = of_rank_key((int)(((long long)rank_key(low) + rank_key(high) + 1) >> 1));
            const int found = count_below(bound);
            const bool stalled = found == below || found == up_to;
            if (found <= rank) low = bound, below = found;
            else high = of_rank_key(rank_key(bound) - 1 - (bound == 0)), up_to = found;
            if (stalled || below == rank || up_to == rank + 1) {
                tighten(low, high);
                if (below == rank) return low;
                if (up_to == rank + 1) return high;
            }
            const float step = (bound - before) * ((rank + 0.5f - found) / (found - counted));
            before = bound, counted = found, bound += step;
        }
        return low;
    }
};

// quantiles: of each row, interpolated as NumPy does; NaN if it has no values.
// Twin:    cpu.samples.quantiles; test_quantiles allows rounding only.
// Layout:  rows is (blocks, length); shares is (count); dst is (blocks, count).
// Launch:  THREADS a block, one block a row.
// Traffic: 4 bytes read per value, and about ten times more through the cache for each share.
extern "C" __global__ void __launch_bounds__(THREADS) quantiles(
    const float* __restrict__ rows, int length, int magnitudes, const double* __restrict__ shares,
    int count, float* __restrict__ dst) {
    const Row row(rows, length, magnitudes);
    for (int k = 0; k < count; k++) {
        const double place = shares[k] * max(row.count - 1, 0);
        const float onward = (float)(place - (int)place);
        float value = row.count ? row.of_rank((int)place) : not_a_number();
        float next = of_rank_key(rank_key(value) + 1 + (value == 0)), top = row.greatest;
        if (onward > 0 && row.count_below(next) == (int)place + 1) {
            row.tighten(next, top);
            value += onward * (next - value);
        }
        if (threadIdx.x == 0) dst[(long long)blockIdx.x * count + k] = value;
    }
}

// spreads: each row's standard deviation about 0 within CUT of itself, and its number of values.
// Twin:    cpu.samples.spreads; test_spreads allows rounding only.
// Layout:  rows is (blocks, length); dst is (blocks, 2).
// Launch:  THREADS a block, one block a row.
// Traffic: 4 bytes read per value, and about fifteen times more through the cache.
extern "C" __global__ void __launch_bounds__(THREADS) spreads(
    const float* __restrict__ rows, int length, int thorough, float* __restrict__ dst) {
    const Row row(rows, length, true);
    float sd = row.count ? row.of_rank(row.count / 2) / MAD_PER_SD : 0;
    const bool from_all = thorough && sd == 0 && row.greatest > 0;
    for (int turn = -from_all, before = -1; (sd > 0 || turn < 0) && turn < (thorough ? 8 : 2);
         turn++) {
        // In these units no square overflows.
        const float unit = turn < 0 ? row.greatest : sd, factor = 1 / unit, cut = CUT * unit;
        int kept = 0;
        float sum = 0;
        EACH(i, length) {
            const unsigned within = -(row.at(i) <= cut);
            const float scaled = __uint_as_float(__float_as_uint(row.at(i)) & within) * factor;
            kept += within & 1, sum += scaled * scaled;
        }
        kept = block_sum(kept);
        sd = unit * sqrtf(block_sum(sum) / max(kept, 1) / (turn < 0 ? 1 : CUT_VARIANCE));
        if (kept == before) break;
        before = turn < 0 ? -1 : kept;
    }
    if (threadIdx.x == 0) dst[2LL * blockIdx.x] = sd, dst[2LL * blockIdx.x + 1] = row.count;
}

// As block_chunk, but the items take turns, so that a chunk's points stay in the cache.
__device__ __forceinline__ Chunk chunk_of_points(long long count) {
    const unsigned items = gridDim.x / (unsigned)((count + CHUNK - 1) / CHUNK);
    const long long item = blockIdx.x % items, within = (long long)(blockIdx.x / items) * CHUNK;
    return {item, within, item * count + within, (int)min((long long)CHUNK, count - within)};
}

__device__ __forceinline__ float value_at(const float* item, long long size, long long index) {
    return (unsigned long long)index < (unsigned long long)size ? item[index] : not_a_number();
}

// take: each item's values at the same points, less those at others if there are any.
// Twin:    cpu.samples.take; test_take allows no difference.
// Layout:  field is (items, item_size); points and others are (count); dst is (items, count).
// Edges:   a point outside the item gives NaN.
// Launch:  THREADS a block, one block a Chunk of dst.
// Traffic: 12 bytes read and 4 written per point.
extern "C" __global__ void __launch_bounds__(THREADS) take(
    const float* __restrict__ field, long long item_size, const long long* __restrict__ points,
    const long long* __restrict__ others, float* __restrict__ dst, long long count) {
    const Chunk chunk = chunk_of_points(count);
    field += chunk.item * item_size, dst += chunk.first;
    EACH(i, chunk.count) dst[i] = value_at(field, item_size, points[chunk.within + i]);
    if (others) EACH(i, chunk.count) dst[i] -= value_at(field, item_size, others[chunk.within + i]);
}

// probe: each item's values at some points, and its squared slopes there.
// Twin:    cpu.samples.probe; test_probe allows rounding only.
// Layout:  field is (items, item_size); stencil is (1 + 2 axes, count): the points, then their
//          neighbours ahead, then those behind. heights and slopes are (items, count).
// Input:   the caller has checked that the stencil is within an item.
// Launch:  THREADS a block, one block a Chunk of the outputs.
// Traffic: 12 bytes read per entry of the stencil, and 8 written per point.
extern "C" __global__ void __launch_bounds__(THREADS) probe(
    const float* __restrict__ field, long long item_size, const long long* __restrict__ stencil,
    int axes, float* __restrict__ heights, float* __restrict__ slopes, long long count) {
    const Chunk chunk = chunk_of_points(count);
    field += chunk.item * item_size, stencil += chunk.within;
    heights += chunk.first, slopes += chunk.first;
    EACH(i, chunk.count) heights[i] = field[stencil[i]], slopes[i] = 0;
    for (int a = 1; a <= axes; a++) EACH(i, chunk.count) {
        const float rise = field[stencil[a * count + i]] - field[stencil[(a + axes) * count + i]];
        slopes[i] += rise * rise;
    }
}

// keep_flattest: in place, heights become NaN unless their slope exceeds `level`, and all of a row's
//                do if fewer than its `least` are left. flat gets those of the flattest `share`.
// Twin:    cpu.samples.keep_flattest; test_keep_flattest allows rounding only in the sums.
// Layout:  heights and slopes, which are used up, are (items, rows, length); least is (rows). flat
//          is (items, rows, room), filled up with NaN. sums is (items, rows, 4): the number of the
//          flattest, and the sums of the heights' powers 0, 2 and 3.
// Launch:  THREADS a block, one block a row.
// Traffic: 8 bytes read and 8 written per value, and more through the cache.
extern "C" __global__ void __launch_bounds__(THREADS, 4) keep_flattest(
    float* heights, float* slopes, int length, const float* __restrict__ least, int rows,
    float level, double share, float* __restrict__ flat, int room, double* __restrict__ sums) {
    float *own = heights + (long long)blockIdx.x * length,
          *steep = slopes + (long long)blockIdx.x * length;
    EACH(i, length) steep[i] = steep[i] > level && known(own[i]) ? steep[i] : not_a_number();
    const Row row(slopes, length, false);
    const bool enough = row.count > 0 && row.count >= least[blockIdx.x % rows];
    const float steepest = enough ? row.of_rank((int)(share * row.count)) : 0;
    double squares = 0, cubes = 0;
    EACH(i, length) {
        const float height = own[i];
        const bool kept = enough & known(steep[i]);
        const double x = kept ? height : 0.0f;
        own[i] = kept ? height : not_a_number();
        squares += x * x, cubes += x * x * x;
    }
    squares = block_sum(squares), cubes = block_sum(cubes);
    // One thread keeps their order, and so that of later sums.
    if (threadIdx.x == 0) {
        int count = 0;
        flat += (long long)blockIdx.x * room, sums += 4LL * blockIdx.x;
        for (int i = 0; i < length; i++) flat[count] = own[i], count += steep[i] < steepest;
        for (int i = count; i < room; i++) flat[i] = not_a_number();
        sums[0] = count, sums[1] = enough * row.count, sums[2] = squares, sums[3] = cubes;
    }
}

// second_differences: the mean of 3 x 3 values that are `near` and `far` apart in a row, and their
//                     second difference along both, of unit variance; NaN if they are all alike.
// Twin:    cpu.samples.second_differences; test_second_differences allows rounding only.
// Layout:  rows is (blocks, length); means and details are (blocks, length - 2 near - 2 far), and so
//          is `usable`, but for its one row, which is added to them. A step of 0 leaves its axis out.
// Launch:  THREADS a block, one block a row.
// Traffic: 4 bytes read and 8 written per value.
extern "C" __global__ void __launch_bounds__(THREADS) second_differences(
    const float* __restrict__ rows, int length, int near, int far, const float* __restrict__ usable,
    float* __restrict__ means, float* __restrict__ details) {
    const int count = length - 2 * near - 2 * far;
    rows += (long long)blockIdx.x * length;
    means += (long long)blockIdx.x * count, details += (long long)blockIdx.x * count;
    const float root = sqrtf(6.0f), factor = 1 / ((near ? root : 1) * (far ? root : 1));
    const float side = near ? 1 : 0, middle = near ? -2 : 1, outer = far ? 1 : 0,
                inner = far ? -2 : 1;
    EACH(i, count) {
        float sum = 0, detail = 0;
        int varies = 0;
        UNROLLED for (int k = 0; k < 3; k++) {
            const float a = rows[i + k * far], b = rows[i + k * far + near],
                        c = rows[i + k * far + 2 * near];
            sum += a + b + c, detail += (k == 1 ? inner : outer) * (side * (a + c) + middle * b);
            varies |= (a != rows[i]) | (b != a) | (c != a);
        }
        means[i] = sum / 9 + usable[i];
        details[i] = varies ? detail * factor + usable[i] : not_a_number();
    }
}
