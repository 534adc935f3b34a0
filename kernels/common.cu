// What the kernels share. The loader puts this file ahead of each of the others, because CuPy's
// disk cache does not notice a change in an included header.
//
// A kernel that is marked "portable" is also compiled for the CPU, where a block has one thread and
// the compiler vectorises each EACH loop. See gpuscan/backends/cpu/compiled/portable.cpp.

// gpuscan/backends/portable.py has the same two numbers.
#ifndef ON_CPU
constexpr int THREADS = 256;
// A thread has few turns, and unrolling them would only take registers.
#define INDEPENDENT _Pragma("unroll 1")
#define UNROLLED _Pragma("unroll")
#endif
constexpr int CHUNK = 2048;

// The block's threads share out `count` independent turns, or the entries of a table.
#define EACH(i, count) INDEPENDENT for (int i = threadIdx.x; i < (count); i += THREADS)
constexpr int ABREAST = THREADS < 16 ? THREADS : 16;
#define EACH_ROW(r, rows) for (int r = threadIdx.x / ABREAST; r < (rows); r += THREADS / ABREAST)
#define EACH_COLUMN(c, columns) \
    INDEPENDENT for (int c = threadIdx.x % ABREAST; c < (columns); c += ABREAST)

__device__ __forceinline__ float not_a_number() { return __uint_as_float(0x7fc00000u); }
__device__ __forceinline__ bool known(float value) { return value == value; }

// An unsigned integer that sorts as the value does, since atomicMax takes no floats. NaN gives 0,
// which is below every number's key.
__device__ __forceinline__ unsigned sort_key(float value) {
    const unsigned bits = __float_as_uint(value);
    return !known(value) ? 0u : bits >> 31 ? ~bits : bits | 0x80000000u;
}

// The same as a signed integer, which the CPU's vectors can compare. It is its own inverse.
__device__ __forceinline__ int flipped(int bits) { return bits ^ (bits >> 31 & 0x7fffffff); }
__device__ __forceinline__ int rank_key(float value) { return flipped((int)__float_as_uint(value)); }
__device__ __forceinline__ float of_rank_key(int key) {
    return __uint_as_float((unsigned)flipped(key));
}
constexpr int LOWEST_KEY = -0x7fffffff - 1, HIGHEST_KEY = 0x7fffffff;

// Combine one value from each thread of the block, and give them all the result.
template <class T, class Join>
__device__ __forceinline__ T over_block(T value, Join join) {
#ifndef ON_CPU
    __shared__ T by_warp[THREADS / 32];
    for (int delta = 16; delta > 0; delta /= 2)
        value = join(value, __shfl_down_sync(0xffffffffu, value, delta));
    __syncthreads();  // the last result has been read
    if (threadIdx.x % 32 == 0) by_warp[threadIdx.x / 32] = value;
    __syncthreads();  // every warp has reported
    value = by_warp[0];
    for (int warp = 1; warp < THREADS / 32; warp++) value = join(value, by_warp[warp]);
#endif
    return value;
}
template <class T> __device__ __forceinline__ T block_sum(T value) {
    return over_block(value, [](T a, T b) { return a + b; });
}
__device__ __forceinline__ int block_max(int value) {
    return over_block(value, [](int a, int b) { return a > b ? a : b; });
}
__device__ __forceinline__ int block_min(int value) { return ~block_max(~value); }

// Unlike fmaxf and fminf, these keep a NaN.
__device__ __forceinline__ float at_least(float value, float low) {
    return value < low ? low : value;
}
__device__ __forceinline__ float at_most(float value, float high) {
    return value > high ? high : value;
}

// The voxels that one block takes: at most CHUNK in a row, all of one item.
struct Chunk {
    long long item;
    long long within;  // index of the first voxel in its item
    long long first;   // index of the first voxel in the field
    int count;
};

// For a grid of items * ceil(item_size / CHUNK) blocks.
__device__ __forceinline__ Chunk block_chunk(long long item_size) {
    const unsigned per_item = (unsigned)((item_size + CHUNK - 1) / CHUNK);
    const long long item = blockIdx.x / per_item;
    const long long within = (long long)(blockIdx.x % per_item) * CHUNK;
    const int count = (int)min((long long)CHUNK, item_size - within);
    return {item, within, item * item_size + within, count};
}

// Up to three layers of shape (items, nz, ny, nx). Absent layers are null; absent axes have size 1.
struct Window {
    const float *layer0, *layer1, *layer2;
    long long nz, ny, nx;

    __device__ __forceinline__ const float* layer(int k) const {
        return k == 0 ? layer0 : k == 1 ? layer1 : k == 2 ? layer2 : nullptr;
    }
};

// Division in 32 bits is several times as fast, and nearly always enough.
__device__ __forceinline__ long long quotient_of(long long a, long long b) {
    return (a | b) >> 32 ? a / b : (unsigned)a / (unsigned)b;
}
__device__ __forceinline__ long long remainder_of(long long a, long long b) {
    return a - quotient_of(a, b) * b;
}

// One voxel of a window, from which to look around.
struct Point {
    Window window;
    int centre;
    long long index, z, y, x;

    __device__ __forceinline__ Point(const Window& w, int layer, long long at)
        : window(w), centre(layer), index(at) {
        const long long line = quotient_of(at, w.nx), plane = quotient_of(line, w.ny);
        z = remainder_of(plane, w.nz), y = line - plane * w.ny, x = at - line * w.nx;
    }

    // The value some steps away, or NaN beyond the window.
    __device__ __forceinline__ float at(int ds, int dz, int dy, int dx) const {
        const float* layer = window.layer(centre + ds);
        const bool inside = layer && z + dz >= 0 && z + dz < window.nz && y + dy >= 0 &&
                            y + dy < window.ny && x + dx >= 0 && x + dx < window.nx;
        return inside ? layer[index + (dz * window.ny + dy) * window.nx + dx] : not_a_number();
    }
};

// Noise whose variance is 1 + growth * brightness, but at least LEAST_SHARE, as in protocol.py.
constexpr float LEAST_SHARE = 0.25f;
struct Brightness {
    float growth, darkest;

    __device__ __forceinline__ Brightness(float g)
        : growth(g), darkest(g > 0 ? (LEAST_SHARE - 1) / g : -3e38f) {}
    __device__ __forceinline__ float sd(float value) const {
        return sqrtf(at_least(1 + growth * value, LEAST_SHARE));
    }
    // The integral of 1 / sd (Anscombe 1948).
    __device__ __forceinline__ float stabilised(float value) const {
        const float above = at_least(value, darkest);
        return (value - above) / sqrtf(LEAST_SHARE) + 2 * above / (1 + sd(above));
    }
};
