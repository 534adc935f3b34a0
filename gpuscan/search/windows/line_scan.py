"""Straight lines across a 2-D region: scored on a grid of angles and offsets, then refined.

A line is the points with ``row sin(angle) + column cos(angle) = offset``, measured in pixels from
the middle of the region's box. Its template is a Gaussian of the distance from it.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse

from gpuscan.arrays import Floats, Indices, Mask
from gpuscan.backends.cpu.threads import run_tasks, spans

# Binning moves a pixel by at most σ/8 across the line.
_BINS_PER_SIGMA = 4
_CHUNK = 1 << 21
# A template is cut off where it has fallen to 4e-6 of its height.
_TEMPLATE_SIGMAS = 5.0
# Beyond this a found line has about 1% of its height, and the pixels are kept.
_BLANKED_SIGMAS = 3.0


def angle_count(shape: tuple[int, ...], sigma: float) -> int:
    """Return so many angles that any line correlates at 0.99 with one of the grid's."""
    return 4 * max(8, math.ceil(math.pi * math.hypot(*shape) / 2 / (0.7 * sigma) / 4))


class LineGrid:
    """Lines that cross the region for at least half its shorter side.

    With `centred`, templates are made orthogonal to a constant, for data less their own mean.
    """

    def __init__(self, mask: Mask, sigma: float, centred: bool, threads: int) -> None:
        self.sigma, self.centred, self._threads = sigma, centred, threads
        self.middle = (np.array(mask.shape) - 1) / 2
        self.pixels = np.array(np.nonzero(mask)) - self.middle[:, None]
        self.count = self.pixels.shape[1]
        count, self._step = angle_count(mask.shape, sigma), sigma / _BINS_PER_SIGMA
        self.angles = np.arange(count) * math.pi / count
        reach = math.ceil(math.hypot(*self.middle) / self._step) + 4 * _BINS_PER_SIGMA
        self.offsets = np.arange(-reach, reach + 1) * self._step
        self._taps = np.exp(-(np.linspace(-4, 4, 8 * _BINS_PER_SIGMA + 1) ** 2) / 2)
        self._places = np.vstack([self.pixels / self._step, np.ones(self.count)], dtype=np.float32)
        self._runs = spans(count, max(1, _CHUNK // self.count))
        self._ones = np.ones(self._runs[0].stop * self.count, np.float32)
        self._kept = self._matrix(self._runs[0]) if len(self._runs) == 1 else None
        ones = self._ones[: self.count, None]
        counts = run_tasks(lambda run: self._project(run, ones), self._runs, threads)
        sums, squares = (
            ndimage.correlate1d(np.concatenate(counts)[..., 0], taps, mode="constant")
            for taps in (self._taps, self._taps**2)
        )
        lengths = sums / (sigma * math.sqrt(2 * math.pi))
        self.shortest = min(min(mask.shape), float(lengths.max())) / 2
        variance = squares - centred * sums**2 / self.count
        # A line that covers nearly the whole region has no variance left once it is centred.
        self.searched = (lengths >= self.shortest) & (variance > 1e-3 * squares)
        self._gain = self.searched / np.sqrt(np.where(self.searched, variance, 1))

    def _to_bins(self, run: slice) -> Floats:
        """Return the (3, angles) map from a pixel to its flat (angle, offset) bin in a run."""
        angles, bins = self.angles[run], len(self.offsets)
        middles = np.arange(len(angles)) * bins + bins / 2
        return np.array([np.sin(angles), np.cos(angles), middles], np.float32)

    def _matrix(self, run: slice) -> Any:
        index: Indices = (self._places.T @ self._to_bins(run)).astype(np.int32)
        starts = np.arange(0, index.size + 1, index.shape[1], dtype=np.int32)
        entries = (self._ones[: index.size], index.ravel(), starts)
        return sparse.csc_array(entries, (index.shape[1] * len(self.offsets), self.count))

    def _project(self, run: slice, columns: Floats) -> Floats:
        matrix = self._matrix(run) if self._kept is None else self._kept
        return (matrix @ columns).reshape(-1, len(self.offsets), columns.shape[1])

    def _scores(self, run: slice, columns: Floats) -> Floats:
        smooth = ndimage.correlate1d(self._project(run, columns), self._taps, 1, mode="constant")
        return smooth * self._gain[run, :, None]

    def scores(self, values: Floats) -> Floats:
        """Return the (angles, offsets) scores of standardised pixels."""
        columns = values.astype(np.float32)[:, None]
        parts = run_tasks(lambda run: self._scores(run, columns), self._runs, self._threads)
        return np.concatenate(parts)[..., 0]

    def strongest(self, values: Floats, sign: int) -> Floats:
        """Return the greatest score in each of (items, pixels) images; of either sign for 0."""
        columns = np.ascontiguousarray((sign or 1) * values.T, np.float32)

        def work(run: slice) -> Floats:
            scores = self._scores(run, columns)
            return (scores if sign else np.abs(scores)).max(axis=0).max(axis=0)

        return np.max(run_tasks(work, self._runs, self._threads), axis=0).astype(np.float64)

    def through_pixels(self, values: Floats, sign: int) -> Floats:
        """Return for each pixel the most extreme score of a line through it."""
        scores, (high, low) = self.scores(values), np.zeros((2, self.count), np.float32)

        def work(run: slice) -> None:
            crossing = scores[run].take((self._to_bins(run).T @ self._places).astype(np.intp))
            np.maximum(high, crossing.max(axis=0), out=high)
            np.minimum(low, crossing.min(axis=0), out=low)

        run_tasks(work, self._runs, 1)
        return np.where(high >= -low if sign == 0 else sign > 0, high, low)


class Line(NamedTuple):
    stat: float
    place: Floats
    """The angle and the offset."""


class LineTemplate(NamedTuple):
    """Entries for the pixels near a line, then one for all the others."""

    theta: Floats
    gradient: Floats
    """In angle and offset."""
    repeats: Floats
    near: Indices
    length: float

    @property
    def norm(self) -> float:
        return math.sqrt(np.sum(self.repeats * self.theta**2))


def distances(grid: LineGrid, place: Floats) -> Floats:
    """Return each pixel's signed distance from a line, in σ."""
    rows, columns = grid.pixels
    return (rows * math.sin(place[0]) + columns * math.cos(place[0]) - place[1]) / grid.sigma


def line_template(grid: LineGrid, place: Floats) -> LineTemplate:
    away = distances(grid, place)
    near = np.flatnonzero(np.abs(away) < _TEMPLATE_SIGMAS)
    theta = np.exp(-(away[near] ** 2) / 2)
    by_offset = away[near] * theta / grid.sigma
    along = grid.pixels[0, near] * math.cos(place[0]) - grid.pixels[1, near] * math.sin(place[0])
    rows = np.pad([theta, -along * by_offset, by_offset], ((0, 0), (0, 1)))
    rows -= grid.centred * rows.sum(axis=1, keepdims=True) / len(away)
    repeats = np.append(np.ones(len(near)), len(away) - len(near))
    length = theta.sum() / grid.sigma / math.sqrt(2 * math.pi)
    return LineTemplate(rows[0], rows[1:], repeats, near, length)


def strip_template(grid: LineGrid, point: Floats) -> tuple[Floats, ...]:
    """Return the template at an angle, and a share of the way across the offsets searched there."""
    nearest = round(point[0] / math.pi * len(grid.angles))
    reach = max(1, len(grid.angles) // 64)
    before, here, after = (_offset_at(grid, nearest + n, point[1]) for n in (-reach, 0, reach))
    width = _offset_at(grid, nearest, 1) - _offset_at(grid, nearest, 0)
    found = line_template(grid, np.array([nearest * grid.angles[1], here]))
    drift = (after - before) / (2 * reach * grid.angles[1])
    gradient = np.array([[1, drift], [0, width]]) @ found.gradient
    return found.theta * (width > 0 and found.length > 0.8 * grid.shortest), gradient, found.repeats


def _offset_at(grid: LineGrid, angle: int, share: float) -> float:
    turns, angle = divmod(angle, len(grid.angles))
    # Half a turn on, the same lines have the opposite offsets.
    searched = grid.offsets[grid.searched[angle, :: -1 if turns % 2 else 1]]
    return float(searched[0] + share * np.ptp(searched)) if len(searched) else 0.0


def _ascent(grid: LineGrid, values: Floats, place: Floats) -> tuple[float, Floats]:
    """Return a line's score, and the Gauss-Newton step towards a more extreme one."""
    found = line_template(grid, place)
    # The grid's lengths are binned, so an exact one may fall a little short of `shortest`.
    if found.length < 0.95 * grid.shortest:
        return 0.0, np.zeros(2)
    sums = np.append(values[found.near], values.sum() - values[found.near].sum())
    beta, slope = found.theta / found.norm, found.gradient / found.norm
    slope -= np.outer(slope @ (found.repeats * beta), beta)
    stat, metric = float(beta @ sums), slope * found.repeats @ slope.T
    return stat, np.linalg.lstsq(metric * stat, slope @ sums)[0]


def _refined(grid: LineGrid, values: Floats, start: Line) -> Line:
    place, (stat, step) = start.place, _ascent(grid, values, start.place)
    for _ in range(8):  # The start is within a grid step of the top, so a few steps serve.
        tried, onward = _ascent(grid, values, place + step)
        if tried * np.sign(stat) > abs(stat):
            place, stat, step = place + step, tried, onward
        else:
            step = step / 3
    return Line(stat, place) if stat else start


def distinct_lines(grid: LineGrid, values: Floats, sign: int, refine: bool) -> Iterator[Line]:
    """Yield the strongest line, then the strongest once its pixels are blanked, and so on."""
    values, left = values.copy(), np.ones(len(values), bool)
    while left.any():
        scores = grid.scores(values)
        strongest = (sign * scores if sign else np.abs(scores)).argmax()
        angle, offset = np.unravel_index(strongest, scores.shape)
        place = np.array([grid.angles[angle], grid.offsets[offset]])
        line = Line(float(scores[angle, offset]), place)
        yield (line := _refined(grid, values, line) if refine and line.stat else line)
        left &= np.abs(distances(grid, line.place)) > _BLANKED_SIGMAS
        values[~left] = 0
        if grid.centred and left.any():
            values[left] -= values[left].mean()


def end_points(grid: LineGrid, place: Floats) -> Floats:
    """Return the (2, 2) indices at which a line enters and leaves the region, left end first."""
    across = np.array([math.sin(place[0]), math.cos(place[0])])
    along, away = np.array([across[1], -across[0]]), np.abs(distances(grid, place)) * grid.sigma
    # A line passes within √2/2 of the centre of each pixel that it crosses.
    reach = along @ grid.pixels[:, away <= away.min() + 0.75]
    ends = [reach.min(), reach.max()]
    # The line stops at the outermost pixel centres of the box.
    for axis in np.flatnonzero(np.abs(along) > 0.5):
        limits = (np.array([-1, 1]) * grid.middle[axis] - place[1] * across[axis]) / along[axis]
        ends = np.clip(ends, limits.min(), limits.max()).tolist()
    points = grid.middle + place[1] * across + np.outer(ends, along)
    return np.clip(points[np.lexsort(points.T.round(6))], 0, 2 * grid.middle)
