"""Each peak's confidence region, and its extent along each column of the table."""

from typing import NamedTuple

import numpy as np
from scipy import special

from gpuscan.arrays import Floats, Mask
from gpuscan.filters.scale_space import Scales
from gpuscan.image import Grid
from gpuscan.inference.null import Null
from gpuscan.models.base import FieldModel
from gpuscan.search.sweep import Maxima
from gpuscan.sky import sky_columns
from gpuscan.theory.siegmund_worsley import CONFIDENCE, confidence_ellipsoids

_ENDS = ("_low", "_high")
# The curvature at a peak says nothing about the field this many of its σ away.
_FARTHEST_SIGMAS = 4.0


class ConfidenceRegions(NamedTuple):
    shapes: Floats
    """(peaks, axes, axes): their shadows in space, as `Display.regions`; NaN for none."""
    columns: dict[str, Floats]

    @property
    def missing(self) -> Mask:
        return np.isnan(self.columns["fwhm_low"])


def confidence_regions(found: Maxima, null: Null, model: FieldModel) -> ConfidenceRegions:
    """Return the regions of section 7.1 of Siegmund & Worsley (1995)."""
    region, scales = model.region, model.scales
    shares = model.kernel.shape(len(region.shape)).bend_shares
    grid, count, axes = region.grid, len(found.stat), np.array(region.axes)
    shapes = np.zeros((count, len(grid.shape), len(grid.shape)))
    if count == 0:
        names = ["fwhm", *"xyz"[: len(grid.shape)], *sky_columns(grid, shapes[:, 0])]
        return ConfidenceRegions(
            shapes, {name + end: found.stat for name in names for end in _ENDS}
        )
    shapes[:, axes[:, None], axes], layers = _ellipsoids(found, null, scales, shares)
    ends = np.minimum(np.maximum([found.layer - layers, found.layer + layers], 0), scales.count - 1)
    extents = {"fwhm": scales.fwhm(ends, region.spacing)}
    extents |= _extents(grid, region.grid_points(found.position), shapes)
    return ConfidenceRegions(
        shapes,
        {name + end: both[n] for name, both in extents.items() for n, end in enumerate(_ENDS)},
    )


def _on_gaussian_scale(found: Maxima, null: Null, scales: Scales) -> tuple[Floats, Floats]:
    """Return the heights and bends of a t field's peaks as those of its z values."""
    if (df := null.field_type.df) is None:
        return found.height, found.bend
    t, z = found.height, null.field_type.to_z(found.height)
    growth = (1 + t**2 / df)[:, None, None]
    # A refined t field's bend is that of its cosine.
    bend = found.bend * growth if null.refined else found.bend
    # A dip in the estimated variance sharpens a peak, but tells nothing of where the signal is.
    # So no direction counts as more curved than a matched signal's own peak.
    in_scale = np.full((len(t), 1), np.linalg.norm(scales.log_steps) or 1)
    slopes = np.hstack([in_scale, 1 / scales.sigma_vox(found.layer)])
    matched = slopes[:, None] * slopes[..., None] / 2
    values, vectors = np.linalg.eigh(np.nan_to_num(bend / matched))
    bend = (vectors * np.minimum(values, 1)[:, None]) @ vectors.swapaxes(1, 2) * matched
    # z dz = t dt / growth.
    return z, bend * (t / z)[:, None, None] ** 2 / growth


def _ellipsoids(
    found: Maxima, null: Null, scales: Scales, shares: Floats | float
) -> tuple[Floats, Floats]:
    """Return each region's shadow in space, and its half-length in layers."""
    height, bend = _on_gaussian_scale(found, null, scales)
    bend, df = bend * shares, null.field_type.df
    parameters = found.position.shape[1] + (scales.count > 1)
    if df is not None:
        # With an estimated variance, the quadratic form of (5.7) is an F and not a χ².
        wider = parameters * special.fdtri(parameters, df, CONFIDENCE)
        bend = bend * special.chdtri(parameters, 1 - CONFIDENCE) / wider
    space, layers = np.full(bend[:, 1:, 1:].shape, np.nan), np.zeros(len(height))
    farthest = (_FARTHEST_SIGMAS * np.maximum(scales.sigma_vox(found.layer), 1)) ** 2

    def failed() -> Mask:
        return np.logical_not((np.diagonal(space, axis1=1, axis2=2) <= farthest).all(axis=1))

    if scales.count > 1:
        whole = confidence_ellipsoids(height, bend, parameters, CONFIDENCE)
        whole[found.shoulder] = np.nan
        space, layers = whole[:, 1:, 1:], np.sqrt(whole[:, 0, 0])
    # Where X has no maximum in scale, the position is still known and the width is left open.
    if (rows := failed()).any():
        space[rows] = confidence_ellipsoids(
            height[rows], bend[rows, 1:, 1:], parameters, CONFIDENCE
        )
        layers[rows] = scales.count
        rows = failed()
        space[rows], layers[rows] = np.nan, np.nan
    return space, layers


def _extents(grid: Grid, points: Floats, shapes: Floats) -> dict[str, Floats]:
    """Return (2, peaks) for each coordinate, from how it changes over one voxel of each axis."""
    count, ndim = points.shape
    probes = (points[:, None] + np.eye(ndim + 1, ndim)).reshape(-1, ndim)
    sky = sky_columns(grid, probes)
    values = np.column_stack([grid.world(probes), *sky.values()]).reshape(count, ndim + 1, -1)
    slopes = values[:, :-1] - values[:, -1:]
    if sky:
        slopes[..., ndim:] = (slopes[..., ndim:] + 180) % 360 - 180
    half = np.sqrt(np.abs((shapes @ slopes * slopes).sum(axis=1)))
    ends = np.array([values[:, -1] - half, values[:, -1] + half])
    return {name: ends[..., n] for n, name in enumerate([*"xyz"[:ndim], *sky])}
