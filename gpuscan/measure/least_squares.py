"""Fit groups of neighbouring objects, each on a plane of its own, many groups at a time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Floats, Indices, Mask
from gpuscan.backends.profiles import Patches, Problem, diagonal_of, radii
from gpuscan.backends.protocol import LEAST_SHARE, Backend, Field

# A patch reaches so many half widths from an object's centre: 3σ of a Gaussian. A wider one
# would know the background better, but assume more of it.
_PATCH_RADII = 2.5
# A larger patch is thinned out; its object is known well enough.
_MOST_PATCH_VOXELS = 1 << 15
# A narrower object is one voxel.
LEAST_RADIUS = 0.5
# From the wings of a star to a disc whose rim is a tenth of its radius.
_LOG_BETAS = (math.log(0.6), math.log(8))
# An object is drawn out to where it is this share of the noise, but no further than so many radii.
_NEGLIGIBLE, _MOST_RADII = 0.05, 8.0


class Fits(NamedTuple):
    """Each field has one row for each group; the first three then have one for each object."""

    objects: Floats
    covariance: Floats
    """Of an object's row and then its background, for noise as the weights have it."""
    background: Floats
    misfit: Floats
    """χ²."""
    freedom: Floats
    noise: Floats
    """(groups, 4): what the residuals make of `Pictures.level`, and its precision; the same for
    `Pictures.gain`."""


@dataclass
class Pictures:
    """Some pictures, each in units of its noise at its darkest. The arrays have one for each."""

    backend: Backend
    values: Field
    """NaN where there is no measurement."""
    sds: Field
    """Of each voxel at a brightness of 0; None if that is 1."""
    growth: Floats
    """How much a unit of background adds to the variance, as a share."""
    gain: Floats
    """How much a unit of an object's own brightness adds."""
    level: Floats
    """A factor for the background's variance."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    def drawn(self, items: Indices, objects: Floats, factors: Floats | float = 1.0) -> Field:
        """Return the images of all the objects, each times its factor."""
        ndim, halvings = (
            len(self.shape),
            np.log2(np.maximum(np.abs(objects[:, 0]) / _NEGLIGIBLE, 2)),
        )
        reach = np.minimum(halvings ** (np.exp(-objects[:, -1]) / 2), _MOST_RADII)[:, None]
        centres, reach = objects[:, 1 : 1 + ndim], reach * radii(objects, ndim)
        patches = Patches.of(items, centres - reach, centres + reach, self.shape)
        rows = patches.about(objects[:, None])[:, 0]
        rows[:, 0] *= factors
        return self.backend.draw_objects(self.values.shape, patches, rows)

    def fit(
        self,
        light: Field,
        items: Indices,
        groups: Floats,
        starts: Floats,
        widest: Floats,
        noise: Floats,
    ) -> Fits:
        """Fit (groups, objects, row) `starts` in place of `groups`, the rest of `light` held.

        `widest` are their greatest radii, and `noise` is each group's over that of the weights.
        """
        (count, size, row), ndim = starts.shape, len(self.shape)
        centres, reach = groups[..., 1 : 1 + ndim], _PATCH_RADII * radii(groups, ndim) + 1
        ends = (centres - reach).min(axis=1), (centres + reach).max(axis=1)
        patches = Patches.of(items, *ends, self.shape, _MOST_PATCH_VOXELS)
        table = _table(patches.about(groups), patches.about(starts), widest)
        noises = np.column_stack([self.growth[items], self.gain[items], self.level[items], noise])
        parts = [
            self.backend.fit_patches(
                self.values, light, self.sds, part, Problem(table[rows], noises[rows])
            )
            for rows, part in patches.parts()
        ]
        found, figures = map(np.concatenate, zip(*parts, strict=True))
        objects = found[:, -1, : size * row].reshape(starts.shape)
        # From all the parameters to each object's own, and the plane at its centre.
        picks = np.zeros((count, size, row + 1, found.shape[2]))
        picks[:, :, :row, : size * row] = np.eye(size * row).reshape(size, row, -1)
        picks[:, :, row, size * row] = 1
        picks[:, :, row, size * row + 1 :] = objects[..., 1 : 1 + ndim]
        covariance = picks @ found[:, None, :-1] @ picks.swapaxes(2, 3)
        background = figures[:, :1] + np.einsum("nkp,np->nk", picks[:, :, row], found[:, -1])
        return Fits(
            patches.about(objects, 1),
            covariance,
            background,
            figures[:, 1],
            figures[:, 2],
            figures[:, 3:],
        )

    def learn_noise(self, items: Indices, found: Floats) -> Mask:
        """Take `level` and `gain` from `Fits.noise` where it differs; say whose have settled.

        A level background cannot show how noise grows with brightness, but the objects do.
        """
        before, count = np.array([self.level, self.gain]), len(self.level)
        (level, surety), (gain, certainty) = (
            _medians(items, a, b, count) for a, b in found.T.reshape(2, 2, -1)
        )
        gain = np.maximum(gain, 0)
        self.level = np.where(
            np.abs(level / self.level - 1) * surety > 3, np.maximum(level, LEAST_SHARE), self.level
        )
        self.gain = np.where(np.abs(gain - self.gain) * certainty > 3, gain, self.gain)
        after = np.array([self.level, self.gain])
        return np.all(np.abs(before - after) <= 1e-8 + 0.1 * after, axis=0)


def _medians(items: Indices, values: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the weighted median of each of `count` items' values, and the root of their weight."""
    order, totals = np.lexsort((values, items)), np.bincount(items, weights, count)
    running = np.cumsum((weights / np.maximum(totals[items], 1e-300))[order])
    # An exact half goes to the lower value, whatever the rounding of the other items' sums.
    rows = np.searchsorted(running, np.cumsum(totals > 0) - 0.5 - 1e-9)
    return values[order.take(rows, mode="clip")], np.sqrt(totals)


def _table(own: Floats, start: Floats, widest: Floats) -> Floats:
    """Return `Problem.table`.

    A weak prior about the start steadies what the data leave open, such as a faint object's
    width, or that across a thin stack. It weighs about as much as an object of z = 2.
    """
    (count, size, row), ndim = start.shape, widest.shape[-1]
    radius, diagonal, scales = radii(start, ndim), diagonal_of(ndim), np.ones(start.shape)
    scales[..., 0], scales[..., 1 : 1 + ndim] = np.inf, radius
    scales[..., 1 + ndim : -1] = 0.5 / radius[..., [b for a in range(ndim) for b in range(a, ndim)]]
    room = scales * np.where(np.arange(row) <= ndim, 0.5, 2)
    rows = np.array([start, start - room, start + room, scales**-2, 0 * start])
    _, low, high, _, replaced = rows
    low[..., diagonal] = np.maximum(start[..., diagonal] / 2, 1 / widest)
    high[..., diagonal] = np.minimum(start[..., diagonal] * 3, 1 / LEAST_RADIUS)
    low[..., -1], high[..., -1] = _LOG_BETAS
    # An object keeps its sign; one that fades away is dropped afterwards.
    ends = 1e-3 * start[..., 0], 1e3 * start[..., 0]
    low[..., 0], high[..., 0] = np.minimum(*ends), np.maximum(*ends)
    replaced[:, : own.shape[1]] = own
    replaced[..., 0] *= -1
    table = np.empty((count, len(rows), size * row + 1 + ndim))
    table[..., : size * row] = rows.reshape(len(rows), count, -1).swapaxes(0, 1)
    table[..., size * row :] = [[0], [-np.inf], [np.inf], [0], [0]]
    return table
