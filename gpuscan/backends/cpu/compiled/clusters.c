// Cluster mass and threshold-free cluster enhancement of one map. Twin: ../clusters.py.
// Voxels connect through faces, and NaN belongs to no cluster.

#include <math.h>
#include <stdint.h>
#include <string.h>

typedef struct {
    int64_t nz, ny, nx;
    const uint8_t* sides;  // for each voxel, a bit for each of its six neighbours that exists
    int32_t* whole;        // room for 4 values a voxel
    double* real;          // and for 1
} Workspace;

static void steps_of(const Workspace* w, int64_t steps[6]) {
    const int64_t along[3] = {w->ny * w->nx, w->nx, 1};
    for (int side = 0; side < 6; side++) steps[side] = (side % 2 ? 1 : -1) * along[side / 2];
}

// Return the greatest sum of sign * value - threshold over a cluster above the threshold. If
// `scores` is not null, store in it each such voxel's cluster's sum, times the sign.
double cluster_mass(const Workspace* w, const float* values, float sign, float threshold,
                    float* scores) {
    const int64_t size = w->nz * w->ny * w->nx;
    uint8_t* open = (uint8_t*)w->whole;
    int32_t* queue = w->whole + size;
    int64_t steps[6];
    double best = 0;
    steps_of(w, steps);
    for (int64_t at = 0; at < size; at++) open[at] = sign * values[at] > threshold;
    for (uint8_t* next = open; (next = memchr(next, 1, open + size - next));) {
        int64_t count = 0;
        double mass = 0;
        queue[count++] = (int32_t)(next - open);
        *next = 0;
        for (int64_t done = 0; done < count; done++) {
            const int64_t at = queue[done];
            mass += sign * values[at] - threshold;
            for (int side = 0; side < 6; side++)
                if (w->sides[at] >> side & 1 && open[at + steps[side]]) {
                    open[at + steps[side]] = 0;
                    queue[count++] = (int32_t)(at + steps[side]);
                }
        }
        for (int64_t i = 0; scores && i < count; i++) scores[queue[i]] = sign * (float)mass;
        best = mass > best ? mass : best;
    }
    return best;
}

enum { MOST_LEVELS = 1000 };

// Return the greatest sum, over the heights h = top * (1..levels) / levels that a voxel reaches, of
// h^2 times the root of its cluster's size there. `scores` is as for cluster_mass.
//
// Voxels join a forest from the highest down. A voxel's sum is that of `gain` along its path to the
// root, so a whole cluster gains through its root alone, and only when its size changes.
double enhancement(const Workspace* w, const float* values, float sign, float top, int levels,
                   float* scores) {
    const int64_t size = w->nz * w->ny * w->nx;
    int32_t *parent = w->whole, *members = parent + size, *since = members + size;
    int32_t* order = since + size;
    double *gain = w->real, squares[MOST_LEVELS + 1] = {0}, best = 0;
    int64_t steps[6], starts[MOST_LEVELS + 2] = {0};
    steps_of(w, steps);
    for (int k = 1; k <= levels; k++) squares[k] = squares[k - 1] + pow((double)top * k / levels, 2);
    for (int64_t at = 0; at < size; at++) {
        const float height = sign * values[at];
        const int level = height > 0 ? (int)((double)height / top * levels) : 0;
        parent[at] = -1;
        since[at] = level;
        if (level) starts[levels - level + 1]++;
    }
    for (int k = 1; k <= levels; k++) starts[k] += starts[k - 1];
    const int64_t count = starts[levels];
    for (int64_t at = 0; at < size; at++)
        if (since[at]) order[starts[levels - since[at]]++] = (int32_t)at;

    for (int64_t i = 0; i < count; i++) {
        const int32_t at = order[i], level = since[at];
        int32_t root = parent[at] = at;
        members[at] = 1;
        gain[at] = 0;
        for (int side = 0; side < 6; side++) {
            if (!(w->sides[at] >> side & 1)) continue;
            int32_t other = parent[at + steps[side]];
            if (other < 0) continue;
            while (parent[other] != other) other = parent[other];
            if (other == root) continue;
            if (since[other] != level) {
                gain[other] += sqrt(members[other]) * (squares[since[other]] - squares[level]);
                since[other] = level;
            }
            const int32_t small = members[other] < members[root] ? other : root;
            root = small == root ? other : root;
            parent[small] = root;
            members[root] += members[small];
            gain[small] -= gain[root];
        }
    }
    for (int64_t i = 0; i < count; i++) {
        double sum = 0;
        int32_t at = order[i];
        for (; parent[at] != at; at = parent[at]) sum += gain[at];
        sum += gain[at] + sqrt(members[at]) * squares[since[at]];
        if (scores) scores[order[i]] = sign * (float)sum;
        best = sum > best ? sum : best;
    }
    return best;
}
