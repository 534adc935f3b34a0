// Objects in a picture: their light, and their fit by least squares. All of these are portable.
// Twins: cpu.fits, which explains each step; test_fits compares them, and both with SciPy.

// As in gpuscan/backends/profiles.py, which describes an object's row and these constants.
constexpr int MOST_OBJECTS = 4, RUN = 64, MOST_STEPS = 20;
constexpr float LEAST_Q = 1e-6f, MOST_LOG_POWER = 4.0f, LN2 = 0.69314718f;
constexpr float DARK_SHARE = 0.1f, DARK_RAMP = 0.002f;
constexpr double CLOSE_ENOUGH = 1e-3, SHAPE_ERRORS = 4.0;
// The objects' rows in 3-D, a level, three slopes and the residual.
constexpr int MOST_COLUMNS = MOST_OBJECTS * 11 + 5;
// Voxels whose columns are held at once. An odd pitch spreads a column over a GPU's memory banks.
constexpr int HELD = THREADS > 1 ? 64 : 256, PITCH = HELD + (THREADS > 1 ? 1 : 8);

// A row from `_listed` in portable.py. Absent axes come first, with one voxel.
struct Patch {
    long long item, offset, first[3], counts[3], steps[3], middle[3];
};
// The planes of `voxels`. The places follow, one for each axis.
enum Plane { DATA, WEIGHT, LIGHT, BASE, PLACES };
// The rows of a fit's `table`, and the entries of its `figures`.
enum Given { START, LOW, HIGH, PRIOR, TAKEN_OUT, GIVEN };
enum Figure { LEVEL, MISFIT, FREEDOM, NOISE, FIGURES = NOISE + 4 };

__device__ __forceinline__ int row_length(int ndim) { return 2 + ndim + ndim * (ndim + 1) / 2; }
__device__ __forceinline__ int voxels_in(const Patch& patch) {
    return (int)(patch.counts[0] * patch.counts[1] * patch.counts[2]);
}
// Whole vectors, of which the last is filled up with voxels of no weight.
__device__ __forceinline__ int padded(const Patch& patch) { return (voxels_in(patch) + 7) / 8 * 8; }

template <int NDIM>
struct Object {
    static constexpr int ENTRIES = NDIM * (NDIM + 1) / 2;
    float height, centre[NDIM], upper[ENTRIES], beta;

    __device__ __forceinline__ Object(const double* row)
        : height(row[0]), beta(expf(row[1 + NDIM + ENTRIES])) {
        for (int a = 0; a < NDIM; a++) centre[a] = row[1 + a];
        for (int k = 0; k < ENTRIES; k++) upper[k] = row[1 + NDIM + k];
    }

    // Return the value at a place. With SLOPES, store its derivatives, times `weight`, PITCH apart.
    template <bool SLOPES>
    __device__ __forceinline__ float at(const float* place, float weight = 0,
                                        float* slopes = nullptr) const {
        float offset[NDIM], turned[NDIM], q = LEAST_Q;
        UNROLLED for (int a = 0; a < NDIM; a++) offset[a] = place[a] - centre[a];
        UNROLLED for (int a = 0; a < NDIM; a++) {
            turned[a] = 0.0f;
            UNROLLED for (int b = 0; b < NDIM; b++)
                if (b >= a) turned[a] += upper[a * NDIM - a * (a + 1) / 2 + b] * offset[b];
            q += turned[a] * turned[a];
        }
        const float log_power = at_most(beta * logf(q), MOST_LOG_POWER);
        const float exponent = -LN2 * expf(log_power), unit = expf(exponent);
        if constexpr (SLOPES) {
            const float by_log_power = weight * height * unit * exponent,
                        by_q = by_log_power * 2 * beta / q;
            slopes[0] = weight * unit;
            UNROLLED for (int b = 0; b < NDIM; b++) {
                float by_centre = 0;
                UNROLLED for (int a = 0; a < NDIM; a++) {
                    if (a > b) continue;
                    const int k = a * NDIM - a * (a + 1) / 2 + b;
                    by_centre -= by_q * turned[a] * upper[k];
                    slopes[(1 + NDIM + k) * PITCH] = by_q * turned[a] * offset[b];
                }
                slopes[(1 + b) * PITCH] = by_centre;
            }
            slopes[(1 + NDIM + ENTRIES) * PITCH] = by_log_power * log_power;
        }
        return height * unit;
    }
};

// Take the objects and their plane from `count` values; with SLOPES, store the weighted columns too.
template <int NDIM, bool SLOPES>
__device__ __forceinline__ void subtract_in(
    const double* parameters, int objects, const float* voxels, long long total, int count,
    float* left, float* columns) {
    const int row = row_length(NDIM);
#pragma unroll 1
    for (int k = 0; k < objects; k++, parameters += row) {
        const Object<NDIM> object(parameters);
        EACH(i, count) {
            float place[NDIM];
            UNROLLED for (int a = 0; a < NDIM; a++) place[a] = voxels[(PLACES + a) * total + i];
            left[i] -= object.template at<SLOPES>(place, voxels[WEIGHT * total + i],
                                                  SLOPES ? columns + k * row * PITCH + i : nullptr);
        }
    }
#pragma unroll 1
    for (int a = 0; a <= NDIM; a++) {
        const float slope = parameters[a];
        EACH(i, count) {
            const float place = voxels[(PLACES + a - 1) * total + i], basis = a ? place : 1.0f;
            left[i] -= slope * basis;
            if constexpr (SLOPES)
                columns[(objects * row + a) * PITCH + i] = voxels[WEIGHT * total + i] * basis;
        }
    }
}

template <bool SLOPES>
__device__ __forceinline__ void subtract_model(
    int ndim, const double* parameters, int objects, const float* voxels, long long total, int count,
    float* left, float* columns = nullptr) {
    if (ndim == 3) subtract_in<3, SLOPES>(parameters, objects, voxels, total, count, left, columns);
    if (ndim == 2) subtract_in<2, SLOPES>(parameters, objects, voxels, total, count, left, columns);
    if (ndim == 1) subtract_in<1, SLOPES>(parameters, objects, voxels, total, count, left, columns);
}

// Call visit(number in the patch, flat index, place along z, y and x) for each of a patch's voxels.
template <class Visit>
__device__ __forceinline__ void each_voxel(const Patch& p, long long nz, long long ny, long long nx,
                                           Visit visit) {
    const int rows = (int)p.counts[1], columns = (int)p.counts[2], step = (int)p.steps[2];
    const int from_middle = (int)(p.first[2] - p.middle[2]);
    EACH_ROW(line, (int)p.counts[0] * rows) {
        const long long z = p.first[0] + line / rows * p.steps[0],
                        y = p.first[1] + line % rows * p.steps[1];
        const long long start = ((p.item * nz + z) * ny + y) * nx + p.first[2];
        const float dz = z - p.middle[0], dy = y - p.middle[1];
        EACH_COLUMN(c, columns)
            visit(line * columns + c, start + (long long)c * step, dz, dy,
                  (float)(from_middle + c * step));
    }
}

template <int NDIM>
__device__ __forceinline__ void draw_in(
    const double* row, const Patch& patch, long long nz, long long ny, long long nx, float* image) {
    const Object<NDIM> object(row);
    each_voxel(patch, nz, ny, nx, [&](int, long long at, float z, float y, float x) {
        const float place[3] = {z, y, x};
        atomicAdd(image + at, object.template at<false>(place + 3 - NDIM));
    });
}

// draw_objects: add each object's light to the voxels of its patch.
// Layout:  image is (items, nz, ny, nx); rows has one for each patch, centred on its middle.
// Launch:  THREADS a block, one block an object. The CPU must run the blocks in turn.
// Traffic: one atomic per voxel of a patch.
extern "C" __global__ void __launch_bounds__(THREADS, 4) draw_objects(
    float* image, long long nz, long long ny, long long nx, int ndim,
    const long long* __restrict__ patches, const double* __restrict__ rows) {
    const Patch& patch = ((const Patch*)patches)[blockIdx.x];
    rows += (long long)blockIdx.x * row_length(ndim);
    if (ndim == 3) draw_in<3>(rows, patch, nz, ny, nx, image);
    if (ndim == 2) draw_in<2>(rows, patch, nz, ny, nx, image);
    if (ndim == 1) draw_in<1>(rows, patch, nz, ny, nx, image);
}

// without_objects: in place of `under`, the stabilised values less the objects' light.
// Layout:  the fields are (items, item_size); curves is (items, 2), the growth and the gain.
//          weights is the sum of the objects' magnitudes, and under that of their backgrounds times
//          those. measured is NaN where the picture has no measurement.
// Launch:  THREADS a block, one block a Chunk.
// Traffic: 8 bytes read and 4 written per voxel, and 12 more read under an object.
extern "C" __global__ void __launch_bounds__(THREADS) without_objects(
    const float* __restrict__ values, const float* __restrict__ measured,
    const float* __restrict__ light, const float* __restrict__ weights, float* __restrict__ under,
    const float* __restrict__ curves, long long item_size) {
    const Chunk chunk = block_chunk(item_size);
    const Brightness curve(curves[2 * chunk.item]);
    const float gain = curves[2 * chunk.item + 1];
    for (long long at = chunk.first + threadIdx.x; at < chunk.first + chunk.count; at += THREADS) {
        float value = values[at];
        if (weights[at] != 0) {
            const float level = under[at] / (weights[at] + 1e-20f), whole = level + light[at];
            const float own =
                sqrtf(curve.sd(level) * curve.sd(level) + gain * at_least(light[at], 0));
            const float left = (value - curve.stabilised(whole)) * at_most(curve.sd(whole) / own, 1);
            value = (!known(measured[at]) && weights[at] > 1 ? 0 : left) + curve.stabilised(level);
        }
        under[at] = value;
    }
}

// prepare_patches: each patch's data, without its level or the light of other objects; and weights.
// Layout:  values, light and sds (or null) are (items, nz, ny, nx). voxels is (PLACES + ndim, total).
//          table is (patches, GIVEN, size - 1); noise is (patches, 4): growth, gain, level, texture.
//          figures is (patches, FIGURES).
// Launch:  THREADS a block, one block a patch.
// Traffic: 12 bytes read and 4 (PLACES + ndim) written per voxel, and more through the cache.
extern "C" __global__ void __launch_bounds__(THREADS, 4) prepare_patches(
    const float* __restrict__ values, const float* __restrict__ light, const float* __restrict__ sds,
    long long nz, long long ny, long long nx, const long long* __restrict__ patches, float* voxels,
    long long total, int ndim, int objects, const double* __restrict__ table,
    const double* __restrict__ noise, double* __restrict__ figures) {
    const Patch& patch = ((const Patch*)patches)[blockIdx.x];
    const int count = padded(patch), filled = voxels_in(patch);
    voxels += patch.offset;
    float *data = voxels, *weight = voxels + WEIGHT * total, *lit = voxels + LIGHT * total,
          *base = voxels + BASE * total;
    EACH(i, (count - filled) * (PLACES + ndim))
        voxels[i / (count - filled) * total + filled + i % (count - filled)] = 0;
    each_voxel(patch, nz, ny, nx, [&](int i, long long at, float z, float y, float x) {
        const float value = values[at], sd = sds ? sds[at] : 1;
        data[i] = known(value) ? value - light[at] : 0, weight[i] = known(value);
        lit[i] = light[at], base[i] = sd * sd;
        float* place = voxels + (PLACES + ndim - 1) * total + i;
        *place = x;
        if (ndim > 1) place[-total] = y;
        if (ndim > 2) place[-2 * total] = z;
    });
    __syncthreads();  // the voxels are stored
    float sum = 0, clear = 0;
    EACH(i, count) {
        const float share = weight[i] / (1 + lit[i] * lit[i]);
        sum += share * data[i], clear += share;
    }
    const float level = block_sum(sum) / (block_sum(clear) + 1e-30f);
    noise += 4LL * blockIdx.x;
    const float gain = noise[1], factor = noise[2],
                here = at_least(1 + (float)noise[0] * level, LEAST_SHARE);
    EACH(i, count) {
        base[i] = weight[i] ? base[i] * here : 1;
        const float variance =
            at_least(factor * base[i] + gain * lit[i], LEAST_SHARE * factor * base[i]);
        weight[i] /=
            sqrtf(at_least(variance, LEAST_SHARE * gain * (data[i] + lit[i] - at_least(level, 0))));
        data[i] -= level;
    }
    const int free = objects * row_length(ndim) + 1 + ndim;
    subtract_model<false>(ndim, table + ((long long)blockIdx.x * GIVEN + TAKEN_OUT) * free, objects,
                          voxels, total, count, data);
    if (threadIdx.x == 0) figures[(long long)blockIdx.x * FIGURES + LEVEL] = level;
}

// One patch's search. Every thread takes the same decisions, from the same numbers.
struct Search {
    double here[MOST_COLUMNS], trial[MOST_COLUMNS], pull[MOST_COLUMNS], step[MOST_COLUMNS];
    double scale[MOST_COLUMNS], pivot[MOST_COLUMNS];
    bool free[MOST_COLUMNS], moving[MOST_COLUMNS];

    // The inverse of the normal matrix of m parameters, with zeros for those that are not `moving`.
    __device__ __forceinline__ void invert(const double* sums, const double* prior, int m,
                                           double damping, double trust, double* inverse) {
        __syncthreads();  // `moving` and the sums are set
        EACH(k, m) scale[k] = moving[k] / sqrt(sums[k * (m + 2)] + trust * prior[k] + 1e-30);
        __syncthreads();
        EACH_ROW(r, m) EACH_COLUMN(c, m)
                inverse[r * m + c] =
                    r == c ? 1 + 1e-6 + damping : sums[r * (m + 1) + c] * scale[r] * scale[c];
        // The sweep operator (Goodnight 1979), which leaves minus the inverse.
#pragma unroll 1
        for (int p = 0; p < m; p++) {
            if (!moving[p]) continue;
            __syncthreads();  // the last sweep is done
            const double factor = 1 / inverse[p * m + p];
            EACH(k, m) pivot[k] = inverse[p * m + k] - (k == p);
            __syncthreads();
            EACH_ROW(r, m) {
                const double times = pivot[r] * factor;
                EACH_COLUMN(c, m) inverse[r * m + c] -= times * pivot[c];
                if (r == p && p % ABREAST == threadIdx.x % ABREAST) inverse[p * m + p] = -factor;
            }
        }
        EACH_ROW(r, m) EACH_COLUMN(c, m) inverse[r * m + c] *= -scale[r] * scale[c];
        __syncthreads();
        EACH(r, m) {
            double sum = 0;
            for (int c = 0; c < m; c++) sum += inverse[r * m + c] * pull[c];
            step[r] = sum;
        }
        __syncthreads();  // the step is known
    }
};

// search_patches: Levenberg and Marquardt's method, and then again with the shapes that are wanted.
// Layout:  as prepare_patches. work is (patches, 2, size, size). found is (patches, size, size - 1):
//          the parameters' covariance, and then the parameters.
// Launch:  THREADS a block, one block a patch.
// Traffic: 4 (2 + ndim) bytes read per voxel and step, mostly through the cache.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    search_patches(const long long* __restrict__ patches, const float* __restrict__ voxels,
                   long long total, int ndim, int objects, const double* __restrict__ table,
                   const double* __restrict__ noise, double* work, double* found,
                   double* __restrict__ figures) {
    __shared__ float columns[MOST_COLUMNS * PITCH];
    __shared__ Search s;
    const Patch& patch = ((const Patch*)patches)[blockIdx.x];
    const int row = row_length(ndim), m = objects * row + 1 + ndim, size = m + 1,
              count = padded(patch);
    voxels += patch.offset, table += (long long)blockIdx.x * GIVEN * m;
    work += (long long)blockIdx.x * 2 * size * size, found += (long long)blockIdx.x * size * m;
    EACH(k, m)
        s.trial[k] = table[k], s.free[k] = k >= objects * row || k % row < row - 1 || table[k] != 0;

    // A descent, the choice of shapes, perhaps another descent, and the covariance.
    enum { FIRST, SHAPES, SECOND, LAST } stage = FIRST;
    double damping = 1e-3, cost = 0;
    for (int steps = 0, held = 0;;) {
        const bool descending = stage == FIRST || stage == SECOND;
        if (descending) {
            double* sums = work + !held * size * size;
#pragma unroll 1
            for (int first = 0; first < count; first += HELD) {
                const int part = min(HELD, count - first);
                float* left = columns + m * PITCH;
                __syncthreads();  // the trial is set, and the last columns are used up
                EACH(i, part) left[i] = voxels[first + i];
                subtract_model<true>(ndim, s.trial, objects, voxels + first, total, part, left,
                                     columns);
                EACH(i, part) left[i] *= voxels[WEIGHT * total + first + i];
                __syncthreads();  // the columns are filled
                // Four sums at once share a load, and do not wait for one another.
                EACH_ROW(r, size) for (int c = threadIdx.x % ABREAST * 4; c <= r; c += ABREAST * 4) {
                    float four[4] = {};
                    for (int i = 0; i < part; i++)
                        UNROLLED for (int k = 0; k < 4; k++)
                            four[k] += columns[r * PITCH + i] * columns[min(c + k, r) * PITCH + i];
                    UNROLLED for (int k = 0; k < 4; k++)
                        if (const int at = r * size + c + k; c + k <= r)
                            sums[at] = sums[(c + k) * size + r] = four[k] + (first ? sums[at] : 0);
                }
            }
            __syncthreads();  // the sums are complete
            double tried = sums[size * size - 1];
#pragma unroll 1
            for (int k = 0; k < m; k++)
                tried += table[PRIOR * m + k] * (s.trial[k] - table[k]) * (s.trial[k] - table[k]);
            const bool better = steps == 0 || tried < cost;
            damping = steps == 0 ? 1e-3 : better ? damping / 5 : fmax(damping * 10, 0.05);
            if (better) {
                held = !held, cost = tried;
                EACH(k, m) s.here[k] = s.trial[k];
            }
            if (steps++ == MOST_STEPS) {
                stage = stage == FIRST ? SHAPES : LAST;
                continue;
            }
        }
        double* sums = work + held * size * size;
        __syncthreads();  // the last decision has been taken
        EACH(k, m) {
            const double pull = s.pull[k] =
                sums[k * size + m] - table[PRIOR * m + k] * (s.here[k] - table[k]);
            const bool bound = (s.here[k] <= table[LOW * m + k] && pull < 0) ||
                               (s.here[k] >= table[HIGH * m + k] && pull > 0);
            s.moving[k] = stage == SHAPES || (s.free[k] && !(descending && bound));
        }
        s.invert(sums, table + PRIOR * m, m,
                 descending      ? damping
                 : stage == LAST ? 1e-5
                                 : 0,
                 stage == LAST ? 0.05 : 1, found);
        if (stage == LAST) {
            EACH(k, m) found[m * m + k] = s.here[k];
            if (threadIdx.x == 0) {
                int moving = 0;
                for (int k = 0; k < m; k++) moving += s.free[k];
                figures += (long long)blockIdx.x * FIGURES;
                figures[MISFIT] = sums[size * size - 1], figures[FREEDOM] = -moving;
            }
            return;
        }
        if (descending) {
            double gain = 0;
#pragma unroll 1
            for (int k = 0; k < m; k++) gain += s.step[k] * s.pull[k];
            EACH(k, m)
                s.trial[k] =
                    fmin(fmax(s.here[k] + s.step[k], table[LOW * m + k]), table[HIGH * m + k]);
            if (gain > CLOSE_ENOUGH * cost) continue;
            __syncthreads();  // the last step is set
            EACH(r, m) {
                double change = 0;
                for (int c = 0; c < m; c++) change += sums[r * size + c] * (s.trial[c] - s.here[c]);
                sums[r * size + m] -= change;
            }
            __syncthreads();
            EACH(k, m) s.here[k] = s.trial[k];
            stage = stage == FIRST ? SHAPES : LAST;
            continue;
        }
        const double errors = SHAPE_ERRORS * noise[4LL * blockIdx.x + 3];
        const double least =
            fmax(sums[size * size - 1] / ((count + RUN - 1) / RUN * RUN), 1.0) * errors * errors;
        int changed = 0;
        EACH(k, m) {
            const double best = s.here[k] + s.step[k];
            const bool wanted =
                k >= objects * row || k % row < row - 1 || best * best > least * found[k * m + k];
            changed += wanted != s.free[k];
            s.free[k] = wanted, s.trial[k] = s.here[k] = wanted ? s.here[k] : 0;
        }
        stage = block_sum(changed) ? SECOND : LAST, steps = 0;
    }
}

// judge_patches: what each fit's residuals say of the noise.
// Layout:  as search_patches. The data are replaced by the residuals.
// Launch:  THREADS a block, one block a patch.
// Traffic: 4 (PLACES + ndim) bytes read and 4 written per voxel.
extern "C" __global__ void __launch_bounds__(THREADS, 4) judge_patches(
    const long long* __restrict__ patches, float* voxels, long long total, int ndim, int objects,
    const double* __restrict__ table, const double* __restrict__ noise,
    const double* __restrict__ found, double* __restrict__ figures) {
    const Patch& patch = ((const Patch*)patches)[blockIdx.x];
    const int row = row_length(ndim), m = objects * row + 1 + ndim, count = padded(patch);
    voxels += patch.offset, table += (long long)blockIdx.x * GIVEN * m;
    subtract_model<false>(ndim, found + ((long long)blockIdx.x * (m + 1) + m) * m, objects, voxels,
                          total, count, voxels);
    const float gain = noise[4LL * blockIdx.x + 1];
    float faintest = 3e38f, seen = 0, far = 0, far_squares = 0;
    for (int k = 0; k < objects; k++) faintest = at_most(faintest, fabsf((float)table[k * row]));
    double precision = 0, magnitude = 0, pulled = 0, pulls = 0;
    EACH(i, count) {
        const float weight = voxels[WEIGHT * total + i], lit = voxels[LIGHT * total + i],
                    base = voxels[BASE * total + i];
        const float share = fabsf(lit) * at_least(1 / faintest, fabsf(gain) / base);
        const float away =
            (weight > 0) * at_most(at_least(0.5f + (DARK_SHARE - share) / DARK_RAMP, 0), 1);
        const double pull = lit * weight * weight, left = weight * voxels[i];
        seen += weight > 0, far += away, far_squares += away * voxels[i] * voxels[i] / base;
        precision += pull * pull, magnitude += fabs(pull), pulled += pull * left * left,
            pulls += pull;
    }
    seen = block_sum(seen), far = block_sum(far), far_squares = block_sum(far_squares);
    precision = block_sum(precision) + 1e-30, magnitude = block_sum(magnitude);
    pulled = block_sum(pulled), pulls = block_sum(pulls);
    if (threadIdx.x == 0) {
        const double kept =
            fmax(1 - objects * (row - 1) / fmax(magnitude * magnitude / precision, 1.0), 0.3);
        figures += (long long)blockIdx.x * FIGURES;
        figures[FREEDOM] = fmax(figures[FREEDOM] + seen, 1.0);
        figures[NOISE] = far_squares / at_least(far, 1), figures[NOISE + 1] = far / 2;
        figures[NOISE + 2] = gain + (pulled / kept - pulls) / precision,
                        figures[NOISE + 3] = precision / 2;
    }
}
