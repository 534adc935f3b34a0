// Operations on each voxel by itself.

enum Operation { MULTIPLY, SUBTRACT, OVER_ROOT };

// combine: left * right, left - right or left / sqrt(right).
// Twin:    CpuBackend.combine; test_combine allows rounding only.
// Layout:  left, dst are (items, item_size); right's items are right_stride apart (0: one for all).
// Input:   any; the quotient is NaN where right is not positive.
// Launch:  THREADS a block, one block a Chunk.
// Traffic: 8 bytes read and 4 written per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) combine(
    const float* __restrict__ left, const float* __restrict__ right, float* __restrict__ dst,
    long long item_size, long long right_stride, int operation) {
    const Chunk chunk = block_chunk(item_size);
    right += chunk.item * right_stride + chunk.within;
    for (int i = threadIdx.x; i < chunk.count; i += THREADS) {
        const float a = left[chunk.first + i], b = right[i];
        dst[chunk.first + i] = operation == MULTIPLY   ? a * b
                               : operation == SUBTRACT ? a - b
                               : b > 0.0f              ? a / sqrtf(b)
                                                       : not_a_number();
    }
}

// mix: add field * factor to total, in place.
// Twin:    CpuBackend.mix; test_mix allows rounding only.
// Layout:  total and field are (items, item_size), and do not overlap; factor is (item_size).
// Launch:  THREADS a block, one block a Chunk.
// Traffic: 12 bytes read and 4 written per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) mix(
    float* __restrict__ total, const float* __restrict__ field, const float* __restrict__ factor,
    long long item_size) {
    const Chunk chunk = block_chunk(item_size);
    for (int i = threadIdx.x; i < chunk.count; i += THREADS)
        total[chunk.first + i] += field[chunk.first + i] * factor[chunk.within + i];
}

// rescale: multiply each item by its factor, in place.
// Twin:    CpuBackend.rescale; test_rescale allows no difference.
// Layout:  field is (items, item_size); factors is (items).
// Launch:  THREADS a block, one block a Chunk.
// Traffic: 4 bytes read and 4 written per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) rescale(
    float* __restrict__ field, const float* __restrict__ factors, long long item_size) {
    const Chunk chunk = block_chunk(item_size);
    const float factor = factors[chunk.item];
    for (int i = threadIdx.x; i < chunk.count; i += THREADS) field[chunk.first + i] *= factor;
}

// keep_extreme: where field is more extreme than best, or best is NaN, store it and the label.
// Twin:    CpuBackend.keep_extreme; test_keep_extreme allows no difference.
// Layout:  best, labels and field hold `size` values each, and do not overlap.
// Input:   sign is 1 for greatest, -1 for least, 0 for greatest magnitude. NaN is never stored.
// Launch:  THREADS a block, one block a Chunk of the whole field.
// Traffic: 8 bytes read and at most 8 written per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) keep_extreme(
    float* __restrict__ best, float* __restrict__ labels, const float* __restrict__ field,
    long long size, float label, int sign) {
    const Chunk chunk = block_chunk(size);
    for (int i = threadIdx.x; i < chunk.count; i += THREADS) {
        const float old = best[chunk.first + i], value = field[chunk.first + i];
        const bool held = sign == 0 ? fabsf(old) >= fabsf(value) : sign * old >= sign * value;
        if (!held && known(value)) {
            best[chunk.first + i] = value;
            labels[chunk.first + i] = label;
        }
    }
}

// unpack_bits: a mask, sent as one bit a voxel, becomes a field of 0 and 1.
// Twin:    CpuBackend.upload; test_a_mask_goes_up_whole allows no difference.
// Layout:  voxel i is bit i % 8 of bits[i / 8]; dst holds `size` values.
// Launch:  THREADS a block, one block a Chunk of the whole field.
// Traffic: 1 bit read and 4 bytes written per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) unpack_bits(
    const unsigned char* __restrict__ bits, float* __restrict__ dst, long long size) {
    const Chunk chunk = block_chunk(size);
    bits += chunk.first / 8;
    for (int i = threadIdx.x; i < chunk.count; i += THREADS)
        dst[chunk.first + i] = bits[i / 8] >> i % 8 & 1;
}
