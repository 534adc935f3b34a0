"""The plane on which events are searched: its projection, its lattice and its widths."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from gpuscan.api.inputs.settings import Settings
from gpuscan.api.places.territory import Territory
from gpuscan.arrays import Floats
from gpuscan.errors import InputError
from gpuscan.image import Grid
from gpuscan.models.binning import STEPS_PER_SIGMA, Lattice
from gpuscan.region import Region
from gpuscan.scales import DEFAULT_RANGE, FWHM_PER_SIGMA, Scales, choose_scales, per_axis
from gpuscan.sky import EqualArea

MOST_NODES = 1 << 27
_MOST_DEFAULT_NODES = 1 << 22
_DEFAULT_FWHM_GAPS = 2.0
# Beyond this angle from the centre, the projection stretches a circle by more than a quarter.
_LITTLE_DISTORTED = 55.0


@dataclass(frozen=True, eq=False)
class Layout:
    """Array axes run z, y, x: the reverse of the table's columns."""

    territory: Territory
    projection: EqualArea | None
    lattice: Lattice
    grid: Grid
    scales: Scales
    notices: list[str]

    def steps(self, points: Floats) -> Floats:
        """Return the table's points as fractional array indices."""
        flat = points if self.projection is None else self.projection.forward(points)
        return self.lattice.steps(flat[:, ::-1])

    def intensity(self, places: Floats) -> Floats:
        """Return the relative rate at places on the lattice's plane."""
        return _intensity(self.territory, self.projection, places[:, ::-1])


def _intensity(territory: Territory, projection: EqualArea | None, flat: Floats) -> Floats:
    return territory.intensity(flat if projection is None else projection.backward(flat))


def _probes(bounds: Floats, count: int) -> Floats:
    return np.array(list(product(*(np.linspace(low, high, count) for low, high in bounds.T))))


def _projection(bounds: Floats, frame: str) -> tuple[EqualArea, list[str]]:
    """Return an azimuthal projection if the region suits one, else a cylindrical; and notices."""
    (west, south), (east, north) = bounds
    middle, polar = (west + east) / 2, east - west > 270 and abs(north + south) > 60
    latitude = math.copysign(90, north + south) if polar else (south + north) / 2
    projection = EqualArea(frame, np.array([middle, latitude]))
    stretched = np.nanmax(np.hypot(*projection.forward(_probes(bounds, 33)).T)) > _LITTLE_DISTORTED
    if stretched and not polar and east - west > 120:
        projection = EqualArea(frame, np.array([middle, 0]), cylindrical=True)
        stretched = max(-south, north) > _LITTLE_DISTORTED / 2
    notice = (
        "The region covers much of the sphere, so kernels are stretched far from its middle. "
        "P-values hold, but widths there are rough, and clusters are harder to find."
    )
    return projection, [notice] * bool(stretched)


def lay_out(territory: Territory, frame: str | None, count: int, settings: Settings) -> Layout:
    """Choose the lattice from the smallest width, and that by default from `count` points."""
    bounds, projection = territory.bounds, None
    notices: list[str] = []
    if frame is not None:
        projection, notices = _projection(bounds, frame)
        # Just inside, as a meridian half a turn away falls on either side of the plane.
        outline = projection.forward(_probes(bounds + np.outer([1, -1], [1e-9, 0]), 129))
        bounds = np.array([np.nanmin(outline, axis=0), np.nanmax(outline, axis=0)])
    extent, ndim = bounds[1] - bounds[0], bounds.shape[1]
    if settings.fwhm is None:
        share = 1.0
        if projection is not None or not territory.is_box:
            probes = _probes(bounds, round(4096 ** (1 / ndim)))
            share = max(float(np.mean(_intensity(territory, projection, probes) > 0)), 1e-3)
        gap = (share * extent.prod() / count) ** (1 / ndim)
        finest = (extent.prod() / _MOST_DEFAULT_NODES) ** (1 / ndim) * STEPS_PER_SIGMA
        least = min(max(_DEFAULT_FWHM_GAPS * gap, finest * FWHM_PER_SIGMA), extent.max() / 4)
        low, high = (
            np.full(ndim, least),
            np.full(ndim, min(DEFAULT_RANGE * least, extent.max() / 2)),
        )
    else:
        low, high = (per_axis(end, ndim, "--fwhm") for end in settings.fwhm)
    if high.max() > extent.max():
        raise InputError(
            f"The largest width, FWHM {high.max():.4g}, exceeds the region, which is "
            f"{extent.max():.4g} across. Lower --fwhm."
        )
    nodes = float(np.prod(1 + STEPS_PER_SIGMA * FWHM_PER_SIGMA * extent / low))
    if nodes > MOST_NODES:
        raise InputError(
            f"A width of {low.min():.3g} needs a grid of {nodes:.2g} points over this region, and "
            f"the limit is {MOST_NODES:.2g}. Raise --fwhm, or give a smaller --region."
        )
    lattice = Lattice.spanning(bounds[:, ::-1], low[::-1] / FWHM_PER_SIGMA)
    grid = _grid(lattice, projection)
    widths = (tuple(low[::-1]), tuple(high[::-1]))
    scales, _ = choose_scales(Region.of(grid, None), widths, settings.scales)
    return Layout(territory, projection, lattice, grid, scales, notices)


def _grid(lattice: Lattice, projection: EqualArea | None) -> Grid:
    ndim, spacing = len(lattice.shape), tuple(lattice.spacing.tolist())
    affine = np.eye(4)
    affine[:ndim, :ndim] = np.diag(lattice.spacing)[::-1]
    affine[:ndim, 3] = lattice.low[::-1]
    if projection is None:
        return Grid(lattice.shape, spacing, "unit", affine)
    cards = projection.cards(lattice.low[::-1], lattice.spacing[::-1])
    return Grid(lattice.shape, spacing, "degree", affine, "fits", wcs=cards)
