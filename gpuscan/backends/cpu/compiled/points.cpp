// Work on a few values around each of many points, which stays on the host whatever the back end.
// These are launched as the portable kernels are, with one block a point.

// interpolate: a lattice's images at indices. Twin: cpu.images.lattice_at.
// sizes is (axes, 3): voxels, cells, and cells taken. firsts and weights hold one axis after another.
extern "C" __global__ void interpolate(
    const double* values, long long items, int axes, const long long* sizes, const long long* firsts,
    const double* weights, const long long* indices, double* dst) {
    static const double one = 1;
    long long left = indices[blockIdx.x], first = 0, cells = 1, strides[3] = {},
              taken[3] = {1, 1, 1};
    const double* own[3] = {&one, &one, &one};
    for (int a = 0; a < axes; a++)
        firsts += sizes[3 * a], weights += sizes[3 * a] * sizes[3 * a + 2];
    for (int a = axes - 1; a >= 0; a--) {
        const long long voxels = sizes[3 * a], place = remainder_of(left, voxels);
        taken[a] = sizes[3 * a + 2], firsts -= voxels, weights -= voxels * taken[a];
        own[a] = weights + place * taken[a], strides[a] = cells, first += cells * firsts[place];
        cells *= sizes[3 * a + 1], left = quotient_of(left, voxels);
    }
    values += first + (items > 1) * left * cells;
    double sum = 0;
    for (int k = 0; k < taken[2]; k++)
        for (int j = 0; j < taken[1]; j++)
            for (int i = 0; i < taken[0]; i++)
                sum += own[0][i] * own[1][j] * own[2][k] *
                       values[i * strides[0] + j * strides[1] + k * strides[2]];
    dst[blockIdx.x] = sum;
}

namespace {

constexpr int MOST_AXES = 4;
using Square = double[MOST_AXES][MOST_AXES];

// Turn a symmetric matrix into its eigenvalues by Jacobi's rotations; the vectors are columns.
void diagonalise(Square a, Square vectors, int n) {
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) vectors[i][j] = i == j;
    for (int turn = 0, turned = 1; turned && turn < 30; turn++) {
        turned = 0;
        for (int p = 0; p < n; p++)
            for (int q = p + 1; q < n; q++) {
                if (!(fabs(a[p][q]) > 1e-9 * (fabs(a[p][p]) + fabs(a[q][q])))) continue;
                const double ratio = (a[q][q] - a[p][p]) / (2 * a[p][q]);
                const double t = (ratio < 0 ? -1 : 1) / (fabs(ratio) + sqrt(ratio * ratio + 1));
                const double c = 1 / sqrt(t * t + 1), s = t * c;
                const auto rotate = [c, s](double& x, double& y) {
                    const double before = x;
                    x = c * x - s * y, y = s * before + c * y;
                };
                for (int k = 0; k < n; k++)
                    rotate(a[k][p], a[k][q]), rotate(vectors[k][p], vectors[k][q]);
                for (int k = 0; k < n; k++) rotate(a[p][k], a[q][k]);
                turned = 1;
            }
    }
}

// The weights of an axis's three nodes for the field at `place`, and for its first two derivatives.
void axis_weights(const long long* nodes, const unsigned char* known, double rate, double place,
                  double probe, double weights[3][3]) {
    const double near = __builtin_exp(-rate), far = near * near * near * near;
    const double a = near * (known[0] && known[1]), b = far * (known[0] && known[2]),
                 c = near * (known[1] && known[2]);
    const double inverse[3][3] = {{1 - c * c, b * c - a, a * c - b},
                                  {b * c - a, 1 - b * b, a * b - c},
                                  {a * c - b, a * b - c, 1 - a * a}};
    const double determinant = 1 - a * a - b * b - c * c + 2 * a * b * c;
    double at[3][3];
    for (int p = 0; p < 3; p++) {
        // The nodes are a step apart, so two exponentials give all three.
        const double offset = nodes[1] - place - (p - 1) * probe,
                     middle = __builtin_exp(-rate * offset * offset);
        const double tilt = __builtin_exp(2 * rate * offset);
        const double towards[3] = {known[0] * middle * near * tilt, known[1] * middle,
                                   known[2] * middle * near / tilt};
        double variance = 0;
        for (int i = 0; i < 3; i++) {
            at[i][p] = (inverse[i][0] * towards[0] + inverse[i][1] * towards[1] +
                        inverse[i][2] * towards[2]) /
                       determinant;
            variance += at[i][p] * towards[i];
        }
        for (int i = 0; i < 3; i++) at[i][p] /= sqrt(variance);
    }
    for (int i = 0; i < 3; i++) {
        weights[i][0] = at[i][1], weights[i][1] = (at[i][2] - at[i][0]) / (2 * probe);
        weights[i][2] = (at[i][0] - 2 * at[i][1] + at[i][2]) / (probe * probe);
    }
}

}  // namespace

// ascend: Newton's method on a patch of one component. Twin: search.refine._ascend, which explains it.
// values is (points, 3^axes); nodes and known are (points, axes, 3); limits is (points, 3, axes): the
// roughness, and the room below and above. settings are _PROBE, _CLOSE_ENOUGH and _LEAST_BEND.
extern "C" __global__ void ascend(
    const double* values, int axes, const long long* nodes, const unsigned char* known,
    const double* limits, const long long* signs, int most_passes, const double* settings,
    double* steps, double* tops, double* bends) {
    const long long point = blockIdx.x;
    const int size = axes == 2 ? 9 : axes == 3 ? 27 : 81;
    const double *roughness = limits + 3 * axes * point, *below = roughness + axes,
                 *above = below + axes;
    const double sign = signs[point];
    double trial[MOST_AXES] = {}, best = -__builtin_inf(), *step = steps + axes * point;
    int places[MOST_AXES];
    for (int a = 0, place = size; a < axes; a++) places[a] = place /= 3;
    for (int pass = 0; pass < most_passes; pass++) {
        double table[81], next[81], weights[3][3];
        for (int i = 0; i < size; i++) table[i] = sign * values[point * size + i];
        for (int a = 0; a < axes; a++) {
            const long long own = 3 * (point * axes + a);
            axis_weights(nodes + own, known + own, roughness[a] / 2, trial[a], settings[0], weights);
            for (int i = 0, third = size / 3; i < third; i++)
                for (int k = 0; k < 3; k++)
                    next[3 * i + k] = table[i] * weights[0][k] + table[third + i] * weights[1][k] +
                                      table[2 * third + i] * weights[2][k];
            std::memcpy(table, next, size * sizeof(double));
        }
        const double height = table[0];
        if (height >= best) {
            Square bend, vectors;
            double scale[MOST_AXES], move[MOST_AXES] = {}, longest = 1;
            best = height, tops[point] = sign * height;
            for (int a = 0; a < axes; a++) {
                step[a] = trial[a];
                scale[a] = (table[places[a]] > 0 ? trial[a] < above[a] : trial[a] > -below[a]) /
                           sqrt(roughness[a]);
            }
            for (int a = 0; a < axes; a++)
                for (int b = 0; b < axes; b++) {
                    bends[(point * axes + a) * axes + b] =
                        -table[places[a] + places[b]] / fmax(height, 1e-30);
                    bend[a][b] = -table[places[a] + places[b]] * scale[a] * scale[b];
                }
            diagonalise(bend, vectors, axes);
            for (int k = 0; k < axes; k++) {
                double along = 0;
                for (int a = 0; a < axes; a++) along += table[places[a]] * scale[a] * vectors[a][k];
                along /= fmax(bend[k][k], settings[2] * fabs(height) + 1e-30);
                for (int a = 0; a < axes; a++) move[a] += scale[a] * vectors[a][k] * along;
            }
            for (int a = 0; a < axes; a++) longest = fmax(longest, 2 * fabs(move[a]));
            for (int a = 0; a < axes; a++)
                trial[a] = fmin(fmax(trial[a] + move[a] / longest, -below[a]), above[a]);
        } else {
            for (int a = 0; a < axes; a++) trial[a] = (step[a] + trial[a]) / 2;
        }
        double moved = 0;
        for (int a = 0; a < axes; a++) moved = fmax(moved, fabs(trial[a] - step[a]));
        if (!(moved > settings[1])) break;
    }
}
