// From a group's images as they were stored to the components of its design. The first two kernels
// are portable. gpuscan/backends/cohort.py documents the operations.

// `kind` is a place in _KINDS of portable_cohort.py. What is not finite comes back as NaN.
__device__ __forceinline__ double stored_value(const unsigned char* image, int kind, long long at) {
    const double value = kind == 0 ? ((const float*)image)[at]
                       : kind == 1 ? ((const double*)image)[at]
                       : kind == 2 ? ((const short*)image)[at]
                       : kind == 3 ? ((const unsigned short*)image)[at]
                                   : image[at];
    return fabs(value) <= 1.7976931348623157e308 ? value : (double)not_a_number();
}

// survey_image: the sums of `Survey` over each part of an image.
// Twin:    cpu.cohort.survey; test_survey allows 1e-12 of each sum.
// Layout:  image has `size` values; dst is (parts, 7).
// Launch:  THREADS a block, one block for `part` voxels.
// Traffic: a value read per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) survey_image(
    const unsigned char* __restrict__ image, int kind, long long size, int part, double level,
    double* __restrict__ dst) {
    const long long start = (long long)blockIdx.x * part;
    const int count = (int)min((long long)part, size - start);
    int finite = 0, zeros = 0, above = 0;
    double sum = 0, sizes = 0, sum_above = 0, largest = 0;
    EACH(i, count) {
        const double read = stored_value(image, kind, start + i), value = read == read ? read : 0.0;
        finite += read == read, zeros += read == 0, above += read > level;
        sum += value, sizes += fabs(value), sum_above += read > level ? value : 0.0;
        largest = fabs(value) > largest ? fabs(value) : largest;
    }
    finite = block_sum(finite), zeros = block_sum(zeros), above = block_sum(above);
    sum = block_sum(sum), sizes = block_sum(sizes), sum_above = block_sum(sum_above);
    largest = over_block(largest, [](double a, double b) { return a > b ? a : b; });
    if (threadIdx.x == 0) {
        dst += 7LL * blockIdx.x;
        dst[0] = finite, dst[1] = zeros, dst[2] = sum, dst[3] = sizes;
        dst[4] = above, dst[5] = sum_above, dst[6] = largest;
    }
}

// A value by its `Rule`. It adds to `marks`, whose bits are those of cohort.py.
__device__ __forceinline__ double by_rule(double value, const double* rule, int& marks) {
    const bool present = value == value && !(rule[0] != 0 && value == 0);
    marks |= (present ? 2 : 1) | (present && value > rule[2] ? 8 : 4);
    return present ? value * rule[1] : 0.0;
}

// admit_image: an image, less any partner, and less the first subject's, over a unit.
// Twin:    cpu.cohort.admit; test_admit allows one rounding of float32.
// Layout:  image, partner, first, marks and dst have `size` values; rules is (1 or 2, 3); sums is
//          (parts, 3). If `is_first`, this writes `first` and does not subtract it from dst.
// Launch:  THREADS a block, one block for `part` voxels.
// Traffic: each image's value and 9 bytes read, and 5 bytes written, per voxel.
extern "C" __global__ void __launch_bounds__(THREADS) admit_image(
    const unsigned char* __restrict__ image, int kind, const unsigned char* __restrict__ partner,
    int partner_kind, const double* __restrict__ rules, double unit, int is_first,
    double* __restrict__ first, unsigned char* __restrict__ marks, float* __restrict__ dst,
    long long size, int part, double* __restrict__ sums) {
    const long long start = (long long)blockIdx.x * part;
    const int count = (int)min((long long)part, size - start);
    int filled = 0;
    double sum = 0, sizes = 0;
    EACH(i, count) {
        const long long at = start + i;
        int marked = marks[at];
        double value = by_rule(stored_value(image, kind, at), rules, marked);
        const double less = partner ? by_rule(stored_value(partner, partner_kind, at), rules + 3, marked) : 0.0;
        // The comparisons keep a fused product from leaving something of two that are the same.
        value = value == less ? 0.0 : value - less;
        if (is_first) first[at] = value;
        const double change = value == first[at] ? 0.0 : value - first[at];
        const float difference = (float)(change / unit);
        dst[at] = is_first ? (float)(value / unit) : difference;
        marks[at] = (unsigned char)marked;
        filled += value != 0, sum += difference, sizes += fabsf(difference);
    }
    filled = block_sum(filled), sum = block_sum(sum), sizes = block_sum(sizes);
    if (threadIdx.x == 0) {
        sums += 3LL * blockIdx.x;
        sums[0] = filled, sums[1] = sum, sums[2] = sizes;
    }
}

#ifndef ON_CPU
// crop_image: dst[z, y, x] = src[z * sz + y * sy + x * sx].
// Twin:    cpu.cohort.components; test_components covers it.
// Launch:  THREADS a block, one block a Chunk of dst.
// Traffic: 4 bytes read and 4 written per voxel; the reads are scattered unless sx is 1.
extern "C" __global__ void __launch_bounds__(THREADS) crop_image(
    const float* __restrict__ src, float* __restrict__ dst, long long nz, long long ny,
    long long nx, long long sz, long long sy, long long sx) {
    const Chunk chunk = block_chunk(nz * ny * nx);
    EACH(i, chunk.count) {
        const long long at = chunk.first + i, line = quotient_of(at, nx), z = quotient_of(line, ny);
        dst[at] = src[z * sz + (line - z * ny) * sy + (at - line * nx) * sx];
    }
}

// design_components: weights^T images, summed in float64, and the residuals' sum of squares.
// Twin:    cpu.cohort.components; test_components allows one rounding of float32.
// Layout:  images is (items, size); weights is (items, count); dst is (count, size).
// Launch:  THREADS a block, one thread a voxel.
// Traffic: the images are read once for each AT_ONCE components, which are written once.
extern "C" __global__ void __launch_bounds__(THREADS) design_components(
    const float* __restrict__ images, const double* __restrict__ weights, int items, int count,
    int effects, double least, long long size, float* __restrict__ dst,
    double* __restrict__ squares) {
    constexpr int AT_ONCE = 8;
    const long long at = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (at >= size) return;
    double residual = 0, whole = 0;
    for (int start = 0; start < count; start += AT_ONCE) {
        double sums[AT_ONCE] = {};
#pragma unroll 1
        for (int item = 0; item < items; item++) {
            const double value = images[item * size + at];
            if (item && !start) whole += value * value;
#pragma unroll
            for (int k = 0; k < AT_ONCE; k++)
                sums[k] += value * weights[(long long)item * count + min(start + k, count - 1)];
        }
#pragma unroll
        for (int k = 0; k < AT_ONCE; k++) {
            if (start + k >= count) break;
            dst[(start + k) * size + at] = (float)sums[k];
            if (start + k >= effects) residual += sums[k] * sums[k];
        }
    }
    squares[at] = residual > least * whole + 1e-60 ? residual : 0.0;
}
#endif
