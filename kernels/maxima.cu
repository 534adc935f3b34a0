// The maxima of a field over space and scale, and what is around them. All of these are portable.

// A thread looks at so many voxels before it decides whether any of them matters.
constexpr int GLANCE = CHUNK / THREADS < 32 ? CHUNK / THREADS : 32;
// As in gpuscan/backends/protocol.py: a maximum's key holds these above its index.
constexpr int SHOULDER_BIT = 48, NEGATIVE_BIT = 49, TAG_BIT = 50;

// The value times the sign, which is 0 for the magnitude.
__device__ __forceinline__ float height_of(float value, float sign) {
    return sign ? sign * value : fabsf(value);
}

// raise_best: raise each item's key to that of its greatest height, unless it has reached `enough`.
// Twin:    cpu.stencil.raise_best; test_maxima allows no difference.
// Layout:  field is (items, item_size); best is (items) sort keys.
// Launch:  THREADS a block, one block a Chunk.
// Traffic: at most 4 bytes read per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) raise_best(
    const float* __restrict__ field, unsigned* best, long long item_size, float sign, float enough) {
    const Chunk chunk = block_chunk(item_size);
    const int count = best[chunk.item] >= sort_key(enough) ? 0 : chunk.count;
    int top = LOWEST_KEY;
    EACH(i, count) {
        const float height = height_of(field[chunk.first + i], sign);
        const int gap = -!known(height);
        top = max(top, (rank_key(height) & ~gap) | (gap & LOWEST_KEY));
    }
    top = block_max(top);
    if (threadIdx.x == 0 && top != LOWEST_KEY)
        atomicMax(best + chunk.item, sort_key(of_rank_key(top)));
}

// Whether a neighbour in one layer wins: by being higher, or equal and earlier. NaN never does.
__device__ __forceinline__ bool beaten(const Point& point, float value, float sign, int ds) {
    if (!point.window.layer(point.centre + ds)) return false;
    const int reach_z = point.window.nz > 1, reach_y = point.window.ny > 1;
#pragma unroll 1
    for (int dz = -reach_z; dz <= reach_z; dz++)
#pragma unroll 1
        for (int dy = -reach_y; dy <= reach_y; dy++)
            for (int dx = -1; dx <= 1; dx++) {
                const float other = sign * point.at(ds, dz, dy, dx);
                if (other > value || (other == value && 27 * ds + 9 * dz + 3 * dy + dx < 0))
                    return true;
            }
    return false;
}

// find_maxima: append the keys of the maxima of sign * layer `centre`, for one sign or both (0).
// Twin:    cpu.stencil.add_maxima; test_maxima allows no difference.
// Layout:  the layers are a Window; keys holds `capacity`, in no order. total counts on past that.
//          An item's floor is `share` of the lesser of `floor` and its best, if best is not null.
//          From `shoulders` up, a maximum in space alone is listed too.
// Edges:   neighbours beyond the window, and NaN ones, never win.
// Launch:  THREADS a block, one block a Chunk.
// Traffic: 4 bytes read per voxel; only voxels near the floor look around, through the cache.
extern "C" __global__ void __launch_bounds__(THREADS, 4) find_maxima(
    const float* __restrict__ layer0, const float* __restrict__ layer1,
    const float* __restrict__ layer2, int centre, long long nz, long long ny, long long nx,
    float sign, const unsigned* __restrict__ best, float floor, float share, float shoulders,
    long long tag, long long* __restrict__ keys, long long capacity, unsigned long long* total) {
    const Window window = {layer0, layer1, layer2, nz, ny, nx};
    const long long size = nz * ny * nx, stride = nz > 1 ? ny * nx : nx;
    const Chunk chunk = block_chunk(size);
    if (best) floor = fminf(floor, of_rank_key((int)(best[chunk.item] ^ 0x80000000u)));
    floor = fminf(floor, share * floor);
    const float* values = window.layer(centre) + chunk.first;
    int high = 0;
    EACH(i, chunk.count) high |= height_of(values[i], sign) >= floor;

    for (int first = threadIdx.x; high && first < chunk.count; first += GLANCE * THREADS) {
        const int count = min(GLANCE, (chunk.count - first + THREADS - 1) / THREADS);
        const long long start = chunk.within + first, stop = start + (count - 1) * THREADS;
        // The two neighbours along the first axis rule out most of a smooth field.
        const float* here = values + first;
        const float *behind = here - (start >= stride) * stride,
                    *ahead = here + (stop + stride < size) * stride;
#pragma unroll 1
        for (float side = sign ? sign : -1; side <= (sign ? sign : 1); side += 2) {
            unsigned left = 0;
            for (int k = 0; k < count; k++) left |= side * here[k * THREADS] >= floor;
            if (!left) continue;
            left = 0;
            for (int k = 0; k < count; k++) {
                const float value = side * here[k * THREADS];
                left |= (unsigned)((value >= floor) & !(side * behind[k * THREADS] > value) &
                                   !(side * ahead[k * THREADS] > value))
                        << k;
            }
#pragma unroll 1
            for (; left; left &= left - 1) {
                const int k = __ffs(left) - 1;
                const float value = side * here[k * THREADS];
                const long long within = start + k * THREADS, x = remainder_of(within, nx);
                if (x > 0 && side * here[k * THREADS - 1] >= value) continue;
                if (x + 1 < nx && side * here[k * THREADS + 1] > value) continue;
                const Point point(window, centre, chunk.item * size + within);
                int ds = 0;
                while (ds < 3 && !beaten(point, value, side, ds == 2 ? -1 : ds)) ds++;
                if (ds == 0 || (ds < 3 && value < shoulders)) continue;
                const long long row = (long long)atomicAdd(total, 1ull);
                if (row < capacity)
                    keys[row] = tag << TAG_BIT | (long long)(side < 0) << NEGATIVE_BIT |
                                (long long)(ds < 3) << SHOULDER_BIT | point.index;
            }
        }
    }
}

// A patch is moved one voxel inwards along an axis if the region ends on just one side.
__device__ __forceinline__ int inwards(
    const float* inside, long long at, long long place, long long length, long long stride) {
    const bool down = place > 0 && (!inside || inside[at - stride] > 0);
    return (place + 1 < length && (!inside || inside[at + stride] > 0)) - down;
}

// copy_patches: for each maximum with this tag, 3 voxels an axis around it in each of three layers.
// Twin:    cpu.stencil.add_patches; test_patches allows no difference.
// Layout:  the layers are a Window; inside is null or (nz, ny, nx), and positive in the region.
//          dst is (capacity, width). Its rows get the three moves inwards, and from `column` on
//          (components, 3, 3^axes) values: of the maximum's item and those after it, or if
//          `shared` of the only one.
// Edges:   NaN beyond the window.
// Launch:  THREADS a block, any number of blocks, striding over the maxima.
// Traffic: 4 bytes read and 4 written per value.
extern "C" __global__ void __launch_bounds__(THREADS, 4) copy_patches(
    const float* __restrict__ layer0, const float* __restrict__ layer1,
    const float* __restrict__ layer2, long long nz, long long ny, long long nx, int axes,
    const float* __restrict__ inside, int components, int shared, long long tag,
    const long long* __restrict__ keys, long long capacity,
    const unsigned long long* __restrict__ total, float* __restrict__ dst, int width, int column) {
    const Window window = {layer0, layer1, layer2, nz, ny, nx};
    const long long size = nz * ny * nx, count = min((long long)*total, capacity);
    const int side_z = axes > 2 ? 3 : 1, side_y = axes > 1 ? 3 : 1;
    for (long long row = blockIdx.x; row < count; row += gridDim.x) {
        if (keys[row] >> TAG_BIT != tag) continue;
        const long long index = keys[row] & ((1LL << SHOULDER_BIT) - 1),
                        at = remainder_of(index, size);
        Point point(window, 0, shared ? at : index);
        const int mz = inwards(inside, at, point.z, nz, ny * nx),
                  my = inwards(inside, at, point.y, ny, nx);
        const int mx = inwards(inside, at, point.x, nx, 1);
        float* own = dst + row * width;
        if (threadIdx.x == 0) own[0] = mz, own[1] = my, own[2] = mx;
        const long long first = point.index;
        for (int part = threadIdx.x; part < 3 * components; part += THREADS) {
            float* next = own + column + part * side_z * side_y * 3;
            point.index = first + part / 3 * size;
#pragma unroll 1
            for (int z = 0; z < side_z; z++)
#pragma unroll 1
                for (int y = 0; y < side_y; y++)
                    for (int x = 0; x < 3; x++)
                        *next++ = point.at(part % 3, z - side_z / 2 + mz, y - side_y / 2 + my,
                                           x - 1 + mx);
        }
    }
}

// The fall from a point to one `steps` times an offset away.
__device__ __forceinline__ float fall(const Point& point, float sign, const int* offset, int steps) {
    return sign * (point.at(0, 0, 0, 0) -
                   point.at(0, steps * offset[0], steps * offset[1], steps * offset[2]));
}

// prominence: at each point, the weakest second difference across a ring, over its standard
//             deviation; or 0 if the place is no spot.
// Twin:    cpu.stencil.prominence, which explains the test; test_prominence allows rounding only.
// Layout:  field is (items, nz, ny, nx); offsets is (directions, 3); sds is (directions, 2), for
//          both sides and for one; limits are those of Ring in protocol.py.
// Input:   the caller has checked that every point is in the field.
// Launch:  THREADS a block, one thread a point.
// Traffic: 16 bytes read per point and direction.
extern "C" __global__ void __launch_bounds__(THREADS, 4)
    prominence(const float* __restrict__ field, long long nz, long long ny, long long nx,
               const long long* __restrict__ points, long long count, float sign,
               const int* __restrict__ offsets, const float* __restrict__ sds, int directions,
               float least_fall, float least_far_fall, float most_rise, float most_further,
               float* __restrict__ dst) {
    for (long long i = (long long)blockIdx.x * THREADS + threadIdx.x; i < count;
         i += (long long)gridDim.x * THREADS) {
        const Point point({field, nullptr, nullptr, nz, ny, nx}, 0, points[i]);
        float least = not_a_number(), least_far = least, z = least, usual = 0, further = 0;
        int nears = 0, fars = 0;
#pragma unroll 1
        for (int d = 0; d < directions; d++) {
            const float near = fall(point, sign, offsets + 3 * d, 1),
                        opposite = fall(point, sign, offsets + 3 * d, -1);
            const float far = fall(point, sign, offsets + 3 * d, 2),
                        beyond = fall(point, sign, offsets + 3 * d, -2);
            const float slope = (near - opposite) / 2, one = 2 * (far - near),
                        other = 2 * (opposite - beyond);
            const float lowest = at_most(slope, at_most(one, other)),
                        highest = at_least(slope, at_least(one, other));
            const float shared = known(one + other) ? at_least(lowest, 0) + at_most(highest, 0) : 0;
            const bool alone = !known(slope);
            const float second = alone ? fminf(near, opposite) : (near + opposite) / 2;
            least = fminf(
                least, second - (alone ? fmaxf(fmaxf(one, -other) / 2, 0) : fabsf(slope - shared)));
            least_far = fminf(least_far, fminf(far, beyond));
            z = fminf(z, second / sds[2 * d + alone]);
            if (known(second)) usual += second, nears++;
            if (known(far)) further += far, fars++;
            if (known(beyond)) further += beyond, fars++;
        }
        usual /= max(nears, 1), further /= max(fars, 1);
        const bool ends = least >= -most_rise * usual && least_far > least_far_fall * further;
        dst[i] = (least >= least_fall * usual || ends) && further < most_further * usual ? z : 0;
    }
}
