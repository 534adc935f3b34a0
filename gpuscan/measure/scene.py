"""The objects in pictures. Neighbours are fitted together, and the fit decides their number."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Array, Floats, Indices, Mask
from gpuscan.backends.profiles import (
    MOST_OBJECTS,
    RADIUS_PER_SIGMA,
    diagonal_of,
    gaussians,
    outlines,
    radii,
)
from gpuscan.backends.protocol import Field
from gpuscan.filters.scale_space import DEFAULT_FWHM_VOX, DEFAULT_RANGE, Scales
from gpuscan.measure.distinct import near_pairs
from gpuscan.measure.least_squares import LEAST_RADIUS, Pictures

# Two objects are fitted together within so many times the sum of their half widths, where each is
# still 0.2% of its height at the other's centre; unless one is so much wider as to be background.
_NEIGHBOURS, _MOST_RATIO = 1.5, 2.5
# Closer than this share of that sum, two Gaussians cannot be told from one longer object.
_RESOLVED = 0.6
# Two that are just resolved make one object that is so many times as long as it is wide.
_LONG = 1.2
# What is still so many times as long as it is wide, once split, is part of a ridge.
_RIDGE = 4.0
# Two objects differ from one by a fourth derivative, best seen at this share of their width.
_SPLIT_WIDTH = 1 / math.sqrt(3)
# An object that is not resolved from a neighbour must keep a height of so many standard errors.
_LEAST_ERRORS = 3.0
# A fit that grows by more has left its object for the background.
_MOST_GROWTH = 2.0
# What the fit makes so many times as wide as the range goes is background.
_BEYOND_RANGE = 2.0
# A split must explain so many times the misfit that it leaves; a lens's flaws do not go so easily.
_MISFIT_RATIO = 3.0
_DEFAULT_RADIUS = DEFAULT_FWHM_VOX * DEFAULT_RANGE / 2
_MOST_SPLITS, _MOST_ROUNDS = 3, 4


class Objects(NamedTuple):
    rows: Floats
    """See `profiles`."""
    item: Indices
    seed: Indices
    """The number of the start that each came from."""
    least: Floats
    """The height that it must keep."""
    widest: Floats
    """The radii that it may reach."""
    covariance: Floats
    background: Floats

    @classmethod
    def at(
        cls, items: Indices, heights: Floats, centres: Floats, sigma: Floats, least: Floats
    ) -> "Objects":
        radius, count = np.maximum(RADIUS_PER_SIGMA * sigma, LEAST_RADIUS), len(heights)
        rows = gaussians(heights, centres, radius)
        unknown = np.zeros((count, rows.shape[1] + 1, rows.shape[1] + 1)), np.zeros(count)
        return cls(rows, items, np.arange(count), least, _MOST_GROWTH * radius, *unknown)

    def take(self, rows: Array) -> "Objects":
        columns: list[Array] = [column[rows] for column in self]
        return Objects(*columns)

    def joined(self, *others: "Objects") -> "Objects":
        return Objects(*map(np.concatenate, zip(self, *others, strict=True)))


class Scene:
    """Each picture goes at its own pace: `active` marks those that a step is for."""

    texture: Callable[[Indices, Floats, Floats], Floats] | None = None
    """From items, and (..., axes) centres and σ: a layer's spread there, over white noise's."""

    def __init__(
        self, pictures: Pictures, objects: Objects, scales: Scales, spacing: Floats
    ) -> None:
        self.pictures, self._round, self._ndim = pictures, scales.low_vox, len(spacing)
        # A range may be given for the test alone, so the default one counts too.
        self._widest = _BEYOND_RANGE * np.maximum(
            RADIUS_PER_SIGMA * scales.high_vox, _DEFAULT_RADIUS
        )
        self._units, self.all = (1 / self._round, spacing), np.ones(len(pictures.level), bool)
        self._set(objects)

    def _set(self, objects: Objects) -> None:
        np.minimum(objects.widest, self._widest, out=objects.widest)
        self.objects = objects
        for name in ("light", "neighbours"):
            vars(self).pop(name, None)

    @functools.cached_property
    def light(self) -> Field:
        return self.pictures.drawn(self.objects.item, self.objects.rows)

    def centres(self, rows: Floats) -> Floats:
        return rows[..., 1 : 1 + self._ndim]

    def _having(self, items: Indices) -> Mask:
        return np.bincount(items, minlength=len(self.all)) > 0

    def start(self, more: Objects | None = None) -> None:
        """Fit the objects, with any `more`, well enough to take them out of the pictures."""
        active = self.all if more is None else self._having(more.item)
        if more is not None:
            self._set(self.objects.joined(more))
        self.refit(active)
        self._prune(active)
        self.refit(active, learn=True)

    def taken_from(self, stabilised: Field) -> Field:
        """Return the pictures less their objects, and the background where those saturate."""
        (rows, items, *_, background), pictures = self.objects, self.pictures
        signs = np.sign(rows[:, 0])
        weights = self.light if np.all(signs > 0) else pictures.drawn(items, rows, signs)
        fields, curves = (
            (stabilised, pictures.values, self.light, weights),
            [pictures.growth, pictures.gain],
        )
        under = pictures.drawn(items, rows, signs * background)
        return pictures.backend.without_objects(fields, under, np.transpose(curves))

    def settle(self, threshold: float) -> None:
        """Split and drop objects as the fit demands; a split must reach a z of `threshold`."""
        active = self.all
        for turn in range(_MOST_SPLITS):
            if not (active := self._split(active, threshold, again=turn > 0)).any():
                break
            self.refit(active)
        active = self.all
        for _ in range(_MOST_ROUNDS):
            settled = self.refit(active, learn=True)
            if not (active := self._prune(active, last=True) | ~settled).any():
                break

    def _spread(self, items: Indices, rows: Floats, share: float = 1) -> Floats:
        """Return the texture at a `share` of the width of (groups, ..., row) objects."""
        if self.texture is None:
            return np.ones(rows.shape[:-1])
        sigma = share * radii(rows, self._ndim) / RADIUS_PER_SIGMA
        return self.texture(items.reshape(-1, *[1] * (rows.ndim - 2)), self.centres(rows), sigma)

    def _noise(self, items: Indices, rows: Floats, share: float = 1) -> Floats:
        """The same, but for what the pictures' weights allow for already."""
        allowed = np.sqrt(np.maximum(self.pictures.level[items], 1))
        return np.maximum(self._spread(items, rows, share).T / allowed, 1).T

    @functools.cached_property
    def neighbours(self) -> tuple[Indices, Indices, Floats]:
        """Those pairs, the nearest first, and their distance over the sum of their radii."""
        centres, radius = self.centres(self.objects.rows), radii(self.objects.rows, self._ndim)
        one, other = near_pairs(centres, radius, 2 * _NEIGHBOURS, self.objects.item)
        one, other = one[one < other], other[one < other]
        offsets = (centres[one] - centres[other]) / (radius[one] + radius[other])
        apart, ratio = np.linalg.norm(offsets, axis=1), np.log(radius[one] / radius[other])
        pairs = np.flatnonzero(
            (apart < _NEIGHBOURS) & (np.abs(ratio.mean(axis=1)) < math.log(_MOST_RATIO))
        )
        pairs = pairs[np.argsort(apart[pairs], kind="stable")]
        return one[pairs], other[pairs], apart[pairs]

    def _groups(self, active: Mask, most: int) -> Iterator[Indices]:
        """Yield (groups, size) objects for each size up to `most`."""
        groups: dict[int, list[int]] = {}
        alone, pairs = active[self.objects.item], np.transpose(self.neighbours[:2])
        for a, b in pairs[alone[pairs[:, 0]]].tolist():
            first, second = groups.get(a, [a]), groups.get(b, [b])
            if first is not second and len(both := first + second) <= most:
                groups |= dict.fromkeys(both, both)
        alone[[*groups]] = False
        if alone.any():
            yield np.flatnonzero(alone)[:, None]
        for size in range(2, most + 1):
            if sized := [
                one for n, one in sorted(groups.items()) if one[0] == n and len(one) == size
            ]:
                yield np.array(sized)

    def refit(self, active: Mask, learn: bool = False) -> Mask:
        """Fit every group once; with `learn`, then the noise too. Say whose has settled."""
        objects, light, found = self.objects, self.light, []
        for members in self._groups(active, MOST_OBJECTS):
            items, groups, widest = (
                objects.item[members[:, 0]],
                objects.rows[members],
                objects.widest[members],
            )
            fits = self.pictures.fit(
                light, items, groups, groups, widest, self._noise(items, groups[:, 0], 0)
            )
            # A misfit beyond chance widens the errors too.
            misfit = fits.misfit / fits.freedom - 3 * np.sqrt(2 / fits.freedom)
            factors = np.maximum(self._noise(items, fits.objects) ** 2, misfit[:, None])
            objects.rows[members], objects.background[members] = fits.objects, fits.background
            objects.covariance[members] = fits.covariance * factors[..., None, None]
            found.append((items, fits.noise))
        self._set(objects)
        if not (learn and found):
            return self.all
        return self.pictures.learn_noise(*map(np.concatenate, zip(*found, strict=True)))

    def _axes(self) -> tuple[Floats, Floats]:
        """Return the outlines' half axes, ascending, and their directions, where round is round."""
        shapes = outlines(self.objects.rows, self._ndim) / np.outer(self._round, self._round)
        squares, directions = np.linalg.eigh(shapes)
        return np.sqrt(squares), directions

    def _split(self, active: Mask, threshold: float, again: bool) -> Mask:
        """Put two objects for a long one, where that is significant and leaves little misfit.

        Mark the pictures in which there was any.
        """
        objects, (lengths, directions), added = self.objects, self._axes(), []
        widths = lengths[:, -2] if self._ndim > 1 else lengths[:, 0] / math.sqrt(2)
        # What was not split before will not be now.
        long = (
            lengths[:, -1]
            / widths
            * ((np.bincount(objects.seed)[objects.seed] > 1) | ~np.bool_(again))
        )
        # A noise that was learnt from these residuals would excuse any misfit.
        pictures = replace(self.pictures, gain=self.pictures.growth, level=self.all * 1.0)
        for members in self._groups(active, MOST_OBJECTS - 1):
            members = np.take_along_axis(members, np.argsort(-long[members], axis=1), 1)
            if not len(members := members[long[members[:, 0]] > _LONG]):
                continue
            first, groups, widest = members[:, 0], objects.rows[members], objects.widest[members]
            items = objects.item[first]
            # Two Gaussians d apart add d²/4 to the variance along their line.
            half = np.sqrt(lengths[first, -1] ** 2 - widths[first] ** 2) / RADIUS_PER_SIGMA
            shift = half[:, None] * directions[first, :, -1] * self._round
            radius = np.maximum(widths[first, None] * self._round, LEAST_RADIUS)
            heights, centres = 0.7 * groups[:, 0, 0], self.centres(groups[:, 0])
            pair = [gaussians(heights, centres + k * shift, radius)[:, None] for k in (-1, 1)]
            # Neither of the two may be much wider than the one was across.
            across, noise = _LONG * radius[:, None], self._spread(items, groups[:, 0], 0)
            starts, limits = (
                np.hstack([*pair, groups[:, 1:]]),
                np.hstack([across, across, widest[:, 1:]]),
            )
            one = pictures.fit(self.light, items, groups, groups, widest, noise)
            two = pictures.fit(self.light, items, groups, starts, limits, noise)
            gain, (a, b) = one.misfit - two.misfit, two.objects[:, :2].swapaxes(0, 1)
            apart = self.centres(a - b) / (radii(a, self._ndim) + radii(b, self._ndim))
            least = threshold * self._spread(items, two.objects[:, :2], _SPLIT_WIDTH).max(axis=1)
            better = (gain > least**2) & (
                gain > _MISFIT_RATIO * (two.misfit - two.freedom * noise**2)
            )
            better &= np.linalg.norm(apart, axis=1) > _RESOLVED
            objects.rows[members[better]] = two.objects[better, 1:]
            objects.widest[first[better]] = across[better, 0]
            added.append(objects.take(first[better])._replace(rows=a[better]))
        if any(len(one.rows) for one in added):
            self._set(objects.joined(*added))
        return self._having(self.objects.item[len(objects.item) :])

    def _is_background(self) -> Mask:
        """Mark what the fit has made a ridge of, or a hill that is far beyond the range."""
        rows, ndim = self.objects.rows, self._ndim
        # An object is as round as it is in voxels or in space, whichever is rounder.
        squares = [np.linalg.eigvalsh(outlines(rows, ndim) * np.outer(u, u)) for u in self._units]
        long = np.sqrt(np.min([one[:, -1] / one[:, 0] for one in squares], axis=0))
        return (long > _RIDGE) | np.all(rows[:, diagonal_of(ndim)] * self._widest < 1.01, axis=1)

    def _prune(self, active: Mask, last: bool = False) -> Mask:
        """Drop the objects that the fit has no use for, and mark the pictures that had any."""
        objects, (one, other, apart) = self.objects, self.neighbours
        heights = np.abs(objects.rows[:, 0])
        z = heights / np.sqrt(np.abs(objects.covariance[:, 0, 0]) + 1e-30)
        dropped: Mask = heights < objects.least
        if last:
            dropped |= self._is_background()
        # Beyond the picture a fit can follow an edge with any tail at all.
        middle = np.subtract(self.pictures.shape, 1) / 2
        beyond = np.abs(self.centres(objects.rows) - middle) - middle
        dropped |= np.any(beyond > radii(objects.rows, self._ndim), axis=1)
        weaker = np.where(z[one] < z[other], one, other)
        dropped[
            weaker[(z[weaker] < _LEAST_ERRORS) & (apart < _RESOLVED) | (apart < _RESOLVED / 2)]
        ] = True
        if (dropped := dropped & active[objects.item]).any():
            self._set(objects.take(~dropped))
        return self._having(objects.item[dropped])
