// From an image as it was stored to one of unit noise. All of these are portable.

// In the order of STORED in gpuscan/backends/portable.py.
enum Stored { U1, I1, U2, I2, U4, I4, U8, I8, F4, F8 };

template <class T>
__device__ __forceinline__ void convert_chunk(
    const unsigned char* src, float* __restrict__ dst, Chunk chunk, double origin, double factor,
    float largest) {
    const T* __restrict__ stored = (const T*)src + chunk.first;
    EACH(i, chunk.count) {
        const double value = (double)stored[i];
        const float scaled = (float)((value - origin) * factor);
        const float kept = at_most(at_least(scaled, -largest), largest);
        dst[chunk.first + i] = fabs(value) <= 1.7976931348623157e308 ? kept : not_a_number();
    }
}

// convert: (src - origin) * factor, taken in float64; NaN where src is not finite.
// Twin:    cpu.images.convert; test_convert allows no difference.
// Layout:  src, of the type `stored`, and dst are (items, item_size); scales is (items, 2).
// Launch:  THREADS a block, one block a Chunk.
// Traffic: a value read and 4 bytes written per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) convert(
    const unsigned char* __restrict__ src, int stored, const double* __restrict__ scales,
    float largest, float* __restrict__ dst, long long item_size) {
    const Chunk chunk = block_chunk(item_size);
    const double origin = scales[2 * chunk.item], factor = scales[2 * chunk.item + 1];
#define CASE(name, T) case name: return convert_chunk<T>(src, dst, chunk, origin, factor, largest)
    switch (stored) {
        CASE(U1, unsigned char); CASE(I1, signed char);
        CASE(U2, unsigned short); CASE(I2, short);
        CASE(U4, unsigned); CASE(I4, int);
        CASE(U8, unsigned long long); CASE(I8, long long);
        CASE(F4, float); CASE(F8, double);
    }
#undef CASE
}

// census: of each part of an item, how many values are NaN and how many equal its `level`; then the
//         least and how many equal that, and the same for the greatest.
// Twin:    cpu.images.census; test_census allows no difference.
// Layout:  field is (items, item_size); levels is (items); dst is (items, parts, 6).
// Launch:  THREADS a block, one block for `part` voxels of an item.
// Traffic: 4 bytes read per voxel, and again through the cache.
extern "C" __global__ void __launch_bounds__(THREADS) census(
    const float* __restrict__ field, const float* __restrict__ levels, float* __restrict__ dst,
    long long item_size, int parts, int part) {
    const long long item = blockIdx.x / parts, first = (long long)(blockIdx.x % parts) * part;
    const int count = (int)min((long long)part, item_size - first);
    const float *values = field + item * item_size + first, level = levels[item];
    int missing = 0, at_level = 0, low = HIGHEST_KEY, high = LOWEST_KEY, lows = 0, highs = 0;
    EACH(i, count) {
        const int gap = -!known(values[i]), key = rank_key(values[i]) & ~gap;
        missing -= gap;
        at_level += values[i] == level;
        low = min(low, key | (gap & HIGHEST_KEY));
        high = max(high, key | (gap & LOWEST_KEY));
    }
    const float least = of_rank_key(block_min(low)), greatest = of_rank_key(block_max(high));
    EACH(i, count) lows += values[i] == least, highs += values[i] == greatest;
    missing = block_sum(missing), at_level = block_sum(at_level);
    lows = block_sum(lows), highs = block_sum(highs);
    if (threadIdx.x == 0) {
        dst += 6LL * blockIdx.x;
        dst[0] = missing, dst[1] = at_level;
        dst[2] = least, dst[3] = lows, dst[4] = greatest, dst[5] = highs;
    }
}

// adjust: (field - offset) * factor, kept from low to high, in place.
// Twin:    cpu.images.adjust_by_rows; test_adjust allows no difference.
// Layout:  field is (items, item_size); rows is (items, 4), those numbers in that order.
// Launch:  THREADS a block, one block a Chunk.
// Traffic: 4 bytes read and 4 written per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) adjust(
    float* __restrict__ field, const float* __restrict__ rows, long long item_size) {
    const Chunk chunk = block_chunk(item_size);
    rows += 4 * chunk.item, field += chunk.first;
    const float offset = rows[0], factor = rows[1], low = rows[2], high = rows[3];
    EACH(i, chunk.count) field[i] = at_most(at_least((field[i] - offset) * factor, low), high);
}

// deflate: multiply an item by own / spread where that is positive and below 1, in place.
// Twin:    cpu.images.deflate; test_deflate allows no difference.
// Layout:  field is (items, item_size); spreads and own are (items).
// Launch:  THREADS a block, one block a Chunk.
// Traffic: 4 bytes read and 4 written per voxel of such an item.
extern "C" __global__ void __launch_bounds__(THREADS) deflate(
    float* __restrict__ field, const float* __restrict__ spreads, const float* __restrict__ own,
    long long item_size) {
    const Chunk chunk = block_chunk(item_size);
    const float factor = own[chunk.item] / spreads[chunk.item];
    if (factor > 0 && factor < 1) EACH(i, chunk.count) field[chunk.first + i] *= factor;
}

// stabilise: the transform that gives unit noise at every brightness.
// Twin:    cpu.images.stabilise; test_stabilise allows rounding only.
// Layout:  src and dst are (items, item_size); growths is (items).
// Launch:  THREADS a block, one block a Chunk.
// Traffic: 4 bytes read and 4 written per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) stabilise(
    const float* __restrict__ src, const float* __restrict__ growths, float* __restrict__ dst,
    long long item_size) {
    const Chunk chunk = block_chunk(item_size);
    const Brightness curve(growths[chunk.item]);
    EACH(i, chunk.count) dst[chunk.first + i] = curve.stabilised(src[chunk.first + i]);
}

// In the order of LatticeUse in gpuscan/backends/protocol.py.
enum LatticeUse { STORE, DIVIDE, CONTRAST };
constexpr int LATTICE_SPAN = 2048, LATTICE_LINES = 16;

// apply_lattice: with L the image that a lattice makes, set field to L, to field / L, or to
//                (other - field) / sqrt(L) * gain.
// Twin:    cpu.images.apply_lattice; test_lattice allows rounding only.
// Layout:  field and other are (items, nz, ny, nx). gain is null, or its items are gain_stride apart.
//          columns is (items / sharing, cells_z, cells_y, nx): the lattice, spread along x already.
//          Voxel z takes the cells from firsts_z[z] on, by row z of weights_z (nz, width_z); so does y.
//          Where an item's entry of `levels` is not NaN, L is that, and columns is not read.
// Launch:  THREADS a block, one block for LATTICE_SPAN voxels of LATTICE_LINES lines in a plane, in
//          `sharing` items.
// Traffic: 4 bytes for each field and voxel; the columns come through the cache.
extern "C" __global__ void __launch_bounds__(THREADS, 4) apply_lattice(
    float* __restrict__ field, const float* __restrict__ other, const float* __restrict__ gain,
    long long gain_stride, int use, const float* __restrict__ levels,
    const float* __restrict__ columns, int sharing,
    const int* __restrict__ firsts_z, const float* __restrict__ weights_z, int width_z, int cells_z,
    const int* __restrict__ firsts_y, const float* __restrict__ weights_y, int width_y, int cells_y,
    unsigned nz, int ny, long long nx, unsigned strips, unsigned spans) {
    __shared__ float image[LATTICE_SPAN];  // each thread uses only its own entries
    const unsigned strip = blockIdx.x / spans, plane = strip / strips, z = plane % nz;
    const long long item = plane / nz, x = (long long)(blockIdx.x % spans) * LATTICE_SPAN;
    const int count = (int)min((long long)LATTICE_SPAN, nx - x),
              first = strip % strips * LATTICE_LINES;
    const float level = levels[item];
    if (use == DIVIDE && level == 1 && !gain) return;
#pragma unroll 1
    for (int y = first; y < min(first + LATTICE_LINES, ny); y++) {
        const float* own = weights_y + (long long)y * width_y;
        // Away from the edges, a kernel's variance is the same in line after line.
        bool again = y > first && (known(level) || firsts_y[y] == firsts_y[y - 1]);
        for (int b = 0; again && !known(level) && b < width_y; b++)
            again = own[b] == own[b - width_y];
        if (!again) {
            EACH(i, count) image[i] = known(level) ? level : 0;
#pragma unroll 1
            for (int turn = 0, threes = (width_y + 2) / 3; !known(level) && turn < width_z * threes;
                 turn++) {
                const int a = turn / threes, b = turn % threes * 3, c = min(b + 1, width_y - 1),
                          d = min(b + 2, width_y - 1);
                const float weight = weights_z[(long long)z * width_z + a];
                const float one = weight * own[b], two = (c > b) * weight * own[c],
                            three = (d > c) * weight * own[d];
                const float* cells =
                    columns + ((item * cells_z + firsts_z[z] + a) * cells_y + firsts_y[y]) * nx + x;
                if (weight != 0) EACH(i, count)
                        image[i] += one * cells[b * nx + i] + two * cells[c * nx + i] +
                                    three * cells[d * nx + i];
            }
            if (use == DIVIDE) EACH(i, count) image[i] = 1 / image[i];
            if (use == CONTRAST) EACH(i, count) image[i] = 1 / sqrtf(image[i]);
        }
        const long long within = ((long long)z * ny + y) * nx + x;
#pragma unroll 1
        for (long long each = item * sharing; each < (item + 1) * sharing; each++) {
            const long long at = each * nz * ny * nx + within;
            const float* factors = gain ? gain + each * gain_stride + within : nullptr;
            if (use == CONTRAST && gain) {
                EACH(i, count)
                    field[at + i] = (other[at + i] - field[at + i]) * image[i] * factors[i];
                continue;
            }
            if (use == STORE) EACH(i, count) field[at + i] = image[i];
            if (use == DIVIDE) EACH(i, count) field[at + i] *= image[i];
            if (use == CONTRAST)
                EACH(i, count) field[at + i] = (other[at + i] - field[at + i]) * image[i];
            if (gain) EACH(i, count) field[at + i] *= factors[i];
        }
    }
}

// tilted_sums: of each Chunk, the sum of exp(level (x - level / 2)) over the levels and over the
//              x = sign * value that exceed level - reach.
// Twin:    cpu.images.tilted_sums; test_tilted_sums allows rounding only.
// Layout:  field is (items, item_size); levels ascend; dst is (items, chunks).
// Input:   sign is 1, -1, or 0 for both.
// Launch:  THREADS a block, one block a Chunk.
// Traffic: 4 bytes read per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) tilted_sums(
    const float* __restrict__ field, const float* __restrict__ levels, int count, float reach,
    float sign, double* __restrict__ dst, long long item_size) {
    const Chunk chunk = block_chunk(item_size);
    double total = 0;
    for (float side = sign ? sign : -1; side <= (sign ? sign : 1); side += 2)
        for (int k = 0; k < count; k++) {
            const float level = levels[k];
            float sum = 0;
            EACH(i, chunk.count) {
                const float x = side * field[chunk.first + i];
                sum += x > level - reach ? expf(at_most(level * (x - level / 2), 80)) : 0.0f;
            }
            total += sum;
        }
    total = block_sum(total);
    if (threadIdx.x == 0) dst[blockIdx.x] = total;
}
