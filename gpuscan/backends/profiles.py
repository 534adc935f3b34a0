"""The shape that is fitted to an object: height × 2^(−q^β), with q = |L (x − centre)|².

So q is 1 at half the height. β is 1 for a Gaussian, more for a flat top and less for wide wings.
An object is a row: its height, its centre, the upper triangle of L by rows, and log β.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Array, Floats, Indices, ragged

RADIUS_PER_SIGMA = math.sqrt(2 * math.log(2))
# kernels/fits.cu has the same constants. This one is for one fit.
MOST_OBJECTS = 4
# A patch is a whole number of runs of so many voxels, which lets patches of any size share arrays.
RUN = 64
# A step that gains a smaller share of χ² is the last, and is taken without a check.
CLOSE_ENOUGH, MOST_STEPS = 1e-3, 20
# β leaves 1 only if that is so many standard errors from it, since a free β costs precision.
SHAPE_ERRORS = 4.0
# A voxel shows the background's noise if its light is under this share of the faintest object's
# height, and adds as little to the variance. Its weight falls along a ramp, so that rounding does
# not decide whether it counts.
DARK_SHARE, DARK_RAMP = 0.1, 0.002
# Keep the logarithm of q finite, and its power within float32.
_LEAST_Q, _MOST_LOG_POWER = 1e-6, 4.0
_VOXELS_AT_ONCE = 1 << 19


def row_length(ndim: int) -> int:
    return 2 + ndim + ndim * (ndim + 1) // 2


@functools.cache
def diagonal_of(ndim: int) -> Indices:
    """Return where a row has the diagonal of L."""
    return 1 + ndim + np.flatnonzero(np.equal(*np.triu_indices(ndim)))


def gaussians(heights: Floats, centres: Floats, radius: Floats) -> Floats:
    """Return the rows of Gaussian objects with (n, axes) `radii`."""
    ndim = centres.shape[1]
    rows = np.zeros((len(heights), row_length(ndim)))
    rows[:, 0], rows[:, 1 : 1 + ndim], rows[:, diagonal_of(ndim)] = heights, centres, 1 / radius
    return rows


def _inverse_of_upper(objects: Floats, ndim: int) -> Floats:
    """Return (axes, axes, ...) L⁻¹, by back substitution."""
    entries = ((a, b) for a in range(ndim) for b in range(a, ndim))
    upper = {entry: objects[..., k] for k, entry in enumerate(entries, 1 + ndim)}
    inverse = np.zeros((ndim, ndim, *objects.shape[:-1]))
    for a in reversed(range(ndim)):
        inverse[a, a] = 1
        for b in range(a + 1, ndim):
            inverse[a] -= upper[a, b] * inverse[b]
        inverse[a] /= upper[a, a]
    return inverse


def outlines(objects: Floats, ndim: int) -> Floats:
    """Return S for each of (..., row) objects: at half its height, d' S⁻¹ d = 1."""
    inverse = _inverse_of_upper(objects, ndim)
    return np.einsum("ac...,bc...->...ab", inverse, inverse)


def radii(objects: Floats, ndim: int) -> Floats:
    """Return (..., axes) half widths at half height."""
    inverse = _inverse_of_upper(objects, ndim)
    return np.sqrt(np.einsum("ac...,ac...->...a", inverse, inverse))


def profile(objects: Floats, places: Sequence[Floats], slopes: bool = False) -> Iterator[Floats]:
    """Yield the (n, voxels) values of (n, row) objects at the `places` of each axis; then, if asked
    for, their derivative by each entry of the row.
    """
    ndim, (height, *rest, log_beta) = len(places), objects.T[..., None].astype(np.float32)
    offsets = [place - centre for place, centre in zip(places, rest, strict=False)]
    entries = [(a, b) for a in range(ndim) for b in range(a, ndim)]
    upper = dict(zip(entries, rest[ndim:], strict=True))
    turned = [sum(upper[a, b] * offsets[b] for b in range(a, ndim)) for a in range(ndim)]
    q = sum(part * part for part in turned) + np.float32(_LEAST_Q)
    log_power = np.minimum(np.exp(log_beta) * np.log(q), _MOST_LOG_POWER)
    exponent = np.exp(log_power) * np.float32(-math.log(2))
    unit = np.exp(exponent)
    yield (value := height * unit)
    if slopes:
        by_log_power = value * exponent
        pulls = [by_log_power * (2 * np.exp(log_beta)) / q * part for part in turned]
        yield unit
        for b in range(ndim):
            yield -functools.reduce(np.add, (pulls[a] * upper[a, b] for a in range(b + 1)))
        yield from (pulls[a] * offsets[b] for a, b in entries)
        yield by_log_power * log_power


class Runs(NamedTuple):
    """Some patches' voxels, as (runs, `RUN`)."""

    ends: Indices
    """(patches, 2) runs."""
    owners: Indices
    """Each run's patch."""
    indices: Indices
    """In the field; -1 fills a patch's last run."""
    places: list[Floats]
    """Along each axis, from the patch's middle."""

    def sums(self, values: Array) -> Floats:
        return np.add.reduceat(values.sum(axis=1, dtype=np.float64), self.ends[:, 0])

    def light(self, groups: Floats) -> Floats:
        each = (next(profile(rows[self.owners], self.places)) for rows in groups.swapaxes(0, 1))
        return sum(each, np.zeros_like(self.places[0]))


class Patches(NamedTuple):
    """Boxes in the items of a field. All but `items` are (patches, axes)."""

    items: Indices
    firsts: Indices
    counts: Indices
    steps: Indices
    middles: Indices

    @classmethod
    def of(
        cls, items: Indices, low: Floats, high: Floats, shape: Sequence[int], most: float = math.inf
    ) -> "Patches":
        """Take an item's voxels in (n, axes) ranges, thinned out to at `most` so many each."""
        first, last = np.rint([low, high]).clip(0, np.subtract(shape, 1)).astype(np.int64)
        counts = last - first + 1
        steps = np.ceil((counts.prod(axis=1, keepdims=True) / most) ** (1 / len(shape)))
        steps = np.maximum(steps.astype(np.int64), np.ones_like(counts))
        return cls(items, first, -(-counts // steps), steps, (first + last) // 2)

    def parts(self) -> Iterator[tuple[slice, "Patches"]]:
        """Yield some at a time, which bounds the memory for their voxels."""
        sizes = self.counts.prod(axis=1) + RUN
        starts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // _VOXELS_AT_ONCE, prepend=-1))
        for rows in map(slice, starts, [*starts[1:], len(sizes)]):
            yield rows, Patches(*(column[rows] for column in self))

    def about(self, groups: Floats, sign: int = -1) -> Floats:
        """Return (patches, objects, row) with the centres measured from the middles, or back."""
        moved = groups.copy()
        moved[..., 1 : 1 + self.middles.shape[1]] += sign * self.middles[:, None]
        return moved

    def runs(self, shape: Sequence[int]) -> Runs:
        lengths = -(-self.counts.prod(axis=1) // RUN)
        (owners, within), stops = ragged(lengths), np.cumsum(lengths)
        own = [column[owners].T[..., None] for column in self[1:]]
        left, stride, places = (RUN * within[:, None] + np.arange(RUN)).astype(np.int32), 1, []
        indices = math.prod(shape) * self.items[owners, None]
        for start, count, step, middle, length in reversed([*zip(*own, shape, strict=True)]):
            left, place = np.divmod(left, count.astype(np.int32))
            indices = indices + stride * (place := start + step * place)
            places.append((place - middle).astype(np.float32))
            stride *= length
        ends = np.column_stack([stops - lengths, stops])
        return Runs(ends, owners, np.where(left, -1, indices), places[::-1])


class Problem(NamedTuple):
    """What each patch is fitted with: the rows of some objects, a level, and each axis's slope."""

    table: Floats
    """(patches, 5, parameters): the start, its bounds, the precision of a prior about it, and the
    objects of `light` that are being replaced, with their heights negated."""
    noise: Floats
    """(patches, 4): `least_squares.Pictures.growth`, `gain` and `level`, and the texture."""
