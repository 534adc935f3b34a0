"""Objects in a picture, their light and their fit: the twins of kernels/fits.cu."""

import math

import numpy as np

from gpuscan.arrays import Floats, Indices, Mask, ragged
from gpuscan.backends.cpu.images import relative_sd, stabilise
from gpuscan.backends.cpu.threads import spans
from gpuscan.backends.profiles import (
    CLOSE_ENOUGH,
    DARK_RAMP,
    DARK_SHARE,
    MOST_STEPS,
    RUN,
    SHAPE_ERRORS,
    Patches,
    Problem,
    profile,
    row_length,
)
from gpuscan.backends.protocol import LEAST_SHARE

# The columns of so many runs of voxels stay in a core's cache.
_RUNS_AT_ONCE = 256


def draw_objects(shape: tuple[int, ...], patches: Patches, rows: Floats) -> Floats:
    image = np.zeros(math.prod(shape) + 1, np.float32)
    for chosen, part in patches.parts():
        runs = part.runs(shape[1:])
        np.add.at(image, runs.indices.ravel(), runs.light(rows[chosen, None]).ravel())
    return image[:-1].reshape(shape)


def without_objects(fields: tuple[Floats, ...], under: Floats, curves: Floats) -> Floats:
    at = np.nonzero(fields[-1])
    (values, measured, light, weights), (growth, gain) = (
        (one[at] for one in fields),
        curves[at[0]].T,
    )
    # Stabilised, an object's height depends on what it stands on.
    level = under[at] / (weights + 1e-20)
    left = values - stabilise(level + light, growth)
    # The fit may have found more noise in the objects than the picture's own curve has.
    own = np.sqrt(relative_sd(level, growth) ** 2 + gain * np.maximum(light, 0))
    left *= np.minimum(relative_sd(level + light, growth) / own, 1)
    under[...] = fields[0]
    under[at] = np.where(np.isnan(measured) & (weights > 1), 0, left) + stabilise(level, growth)
    return under


def fit_patches(
    values: Floats, light: Floats, sds: Floats | None, patches: Patches, problem: Problem
) -> list[Floats]:
    part, ndim, count = patches.runs(values.shape[1:]), values.ndim - 1, len(problem.table)
    places, owners, row, plane = part.places, part.owners, row_length(ndim), -1 - ndim
    start, *_, own = problem.table[..., :plane].reshape(count, 5, -1, row).swapaxes(0, 1)
    growth, gain, factor, _ = problem.noise[owners].T[..., None].astype(np.float32)
    lit, values = light.take(part.indices), values.take(part.indices)
    known = np.isfinite(values) & (part.indices >= 0)
    left = np.where(known, values - lit, 0)
    # The background is seen best where the objects are faint.
    clear = known / (1 + lit**2)
    levels = (part.sums(clear * left) / (part.sums(clear) + 1e-30)).astype(np.float32)
    data = left - (level := levels[owners, None]) - part.light(own)
    # Weights from the model, unlike those from the data, leave Poisson counts unbiased.
    base = (relative_sd(level, growth) * (1 if sds is None else sds.take(part.indices))) ** 2
    variance = np.maximum(factor * base + gain * lit, LEAST_SHARE * factor * base)
    # Where the model is far too dark, it must not make the data seem precise.
    variance = np.maximum(variance, LEAST_SHARE * gain * (left + lit - level.clip(0)))
    search = _Search(np.array([data, known / np.sqrt(variance), *places]), part.ends, problem)

    objects = search.parameters[:, :plane].reshape(start.shape)
    slopes = search.parameters[owners, plane:].T[..., None].astype(np.float32)
    squares = known * (data - part.light(objects) - slopes[0] - sum(slopes[1:] * places)) ** 2
    faintest = np.abs(start[..., 0]).min(axis=1)[owners, None]
    share = np.abs(lit) * np.maximum(1 / faintest, np.abs(gain) / base)
    away = known * np.clip(0.5 + (DARK_SHARE - share) / DARK_RAMP, 0, 1)
    noise = [part.sums(away * squares / base) / np.maximum(far := part.sums(away), 1), far / 2]
    # One step of Fisher scoring. The parameters take up some of the residuals' freedom.
    pull = known * lit / variance
    precision = part.sums(pull**2) + 1e-30
    voxels_seen = np.maximum(part.sums(np.abs(pull)) ** 2 / precision, 1)
    kept = np.maximum(1 - start.shape[1] * (row - 1) / voxels_seen, 0.3)
    excess = part.sums(pull * squares / variance) / kept - part.sums(pull)
    noise += [problem.noise[:, 1] + excess / precision, precision / 2]
    freedom = np.maximum(part.sums(known) - search.free.sum(axis=1), 1)
    found = np.concatenate([search.covariance(), search.parameters[:, None]], axis=1)
    return [found, np.column_stack([levels, search.sums[:, -1, -1], freedom, *noise])]


class _Search:
    """Levenberg and Marquardt's method for many patches, each at its own pace. Making one runs it.

    The items of `voxels` are values, weights, and the place along each axis.
    """

    def __init__(self, voxels: Floats, ends: Indices, problem: Problem) -> None:
        self._voxels, self._ends, self._all = voxels, ends, np.arange(len(ends))
        self._start, self._low, self._high, self._prior, _ = problem.table.swapaxes(0, 1)
        row = row_length(len(voxels) - 2)
        betas = np.arange(row - 1, self._start.shape[1], row)
        self.parameters, self.free = self._start.copy(), np.ones(self._start.shape, bool)
        self.free[:, betas] = self._start[:, betas] != 0
        self.sums = self._sums(self._all, self.parameters)
        self._descend(self._all)
        self._choose_shapes(betas, problem.noise[:, 3])

    def _sums(self, rows: Indices, parameters: Floats) -> Floats:
        """Return the sums of products of the weighted derivatives and the residual."""
        ndim, size, (first, last) = (
            len(self._voxels) - 2,
            parameters.shape[1] + 1,
            self._ends[rows].T,
        )
        (owners, within), row, plane = ragged(last - first), row_length(ndim), size - 2 - ndim
        runs, parameters = first[owners] + within, parameters.astype(np.float32)

        def products(part: slice) -> Floats:
            (left, roots, *places), own = self._voxels[:, runs[part]], parameters[owners[part]]
            columns = np.empty((size, *left.shape), np.float32)
            for start in range(0, plane, row):
                found = profile(own[:, start : start + row], places, slopes=True)
                left -= next(found)
                for number, slope in enumerate(found, start):
                    np.multiply(slope, roots, out=columns[number])
            for number, basis in enumerate([np.float32(1), *places], plane):
                left -= own[:, number, None] * basis
                np.multiply(basis, roots, out=columns[number])
            np.multiply(left, roots, out=columns[-1])
            return columns.swapaxes(0, 1) @ columns.transpose(1, 2, 0)

        found = np.concatenate([*map(products, spans(len(runs), _RUNS_AT_ONCE))])
        return np.add.reduceat(found, np.flatnonzero(within == 0), dtype=np.float64)

    def _inverse(
        self, rows: Indices, free: Mask, damping: Floats | float = 0, trust: float = 1
    ) -> Floats:
        """Return that of the normal matrix, with zeros for the parameters that are not `free`."""
        eye = np.eye(free.shape[1])
        normal = self.sums[rows, :-1, :-1] + trust * self._prior[rows, :, None] * eye
        scale = free / np.sqrt(np.diagonal(normal, axis1=1, axis2=2) + 1e-30)
        both = scale[..., None] * scale[:, None]
        # The least damping is what float32 sums can tell apart.
        diagonal = np.reshape(1 + 1e-6 + damping, (-1, 1, 1)) * eye
        return np.linalg.inv(normal * both * (1 - eye) + diagonal) * both

    def _pull(self, rows: Indices) -> Floats:
        moved = self.parameters[rows] - self._start[rows]
        return self.sums[rows, :-1, -1] - self._prior[rows] * moved

    def _cost(self, rows: Indices, parameters: Floats, sums: Floats) -> Floats:
        moved = parameters - self._start[rows]
        return sums[:, -1, -1] + np.sum(self._prior[rows] * moved**2, axis=1)

    def _descend(self, rows: Indices) -> None:
        damping = np.full(len(rows), 1e-3)
        for _ in range(MOST_STEPS):
            here, low, high = self.parameters[rows], self._low[rows], self._high[rows]
            pull, cost = self._pull(rows), self._cost(rows, here, self.sums[rows])
            held = ((here <= low) & (pull < 0)) | ((here >= high) & (pull > 0))
            step = _times(self._inverse(rows, self.free[rows] & ~held, damping), pull)
            trial = np.clip(here + step, low, high)
            going = np.sum(step * pull, axis=1) > CLOSE_ENOUGH * cost
            self.parameters[done := rows[~going]] = trial[~going]
            self.sums[done, :-1, -1] -= _times(self.sums[done, :-1, :-1], (trial - here)[~going])
            if not going.any():
                break
            rows, damping, cost, trial = rows[going], damping[going], cost[going], trial[going]
            sums = self._sums(rows, trial)
            better = self._cost(rows, trial, sums) < cost
            self.parameters[rows[better]], self.sums[rows[better]] = trial[better], sums[better]
            damping = np.where(better, damping / 5, np.maximum(damping * 10, 0.05))

    def _choose_shapes(self, betas: Indices, noise: Floats) -> None:
        """Free each β whose best value is far from 1, and fix the others there."""
        inverse = self._inverse(self._all, np.ones_like(self.free))
        best = (self.parameters + _times(inverse, self._pull(self._all)))[:, betas]
        misfit = np.maximum(self.sums[:, -1, -1] / (RUN * np.diff(self._ends)[:, 0]), 1)
        least = misfit * (SHAPE_ERRORS * noise) ** 2
        wanted = best**2 > least[:, None] * inverse[:, betas, betas]
        if len(changed := np.flatnonzero((wanted != self.free[:, betas]).any(axis=1))):
            self.free[:, betas] = wanted
            self.parameters[:, betas] *= wanted
            self.sums[changed] = self._sums(changed, self.parameters[changed])
            self._descend(changed)

    def covariance(self) -> Floats:
        """The start came from the same data, so its prior only keeps the errors finite."""
        return self._inverse(self._all, self.free, 1e-5, trust=0.05)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
