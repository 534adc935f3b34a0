"""A search region and widths given without data, for `threshold` and `power`."""

from typing import Any, NamedTuple

import numpy as np

from gpuscan import options
from gpuscan.arrays import Floats
from gpuscan.errors import InputError
from gpuscan.scales import FWHM_PER_SIGMA, per_axis
from gpuscan.theory import siegmund_worsley, volumes

REGIONS = ("mask", "box", "ball", "hemisphere", "sphere_surface", "volumes", "resels")
# Lengths within these limits keep every curvature inside float64's range.
_SHORTEST, _LONGEST = 1e-30, 1e30
_ROUND = {
    "ball": volumes.ball_volumes,
    "hemisphere": volumes.hemisphere_volumes,
    "sphere_surface": volumes.sphere_surface_volumes,
}


class Geometry(NamedTuple):
    volumes: Floats
    """μ_0..μ_N in the region's units."""
    sigma_low: Floats
    """Along each axis, in the same units."""
    sigma_high: Floats
    terms: volumes.AxisTerms | None = None
    """For a region with axes, which allows an elliptical kernel."""
    spacing: Floats | float = 1.0

    @property
    def ndim(self) -> int:
        return len(self.volumes) - 1

    @property
    def round(self) -> bool:
        return not (np.ptp(self.sigma_low) or np.ptp(self.sigma_high))

    def curvatures(self) -> Floats:
        low, high = self.sigma_low, self.sigma_high
        if self.terms is None:
            return siegmund_worsley.scale_space_curvatures(self.volumes, low[0], high[0])
        return siegmund_worsley.elliptical_curvatures(
            self.terms, low / self.spacing, high / self.spacing
        )

    def describe(self) -> dict[str, Any]:
        ends = [(end * FWHM_PER_SIGMA).tolist() for end in (self.sigma_low, self.sigma_high)]
        return {"volumes": self.volumes.tolist(), "fwhm": ends}


def read_geometry(given: dict[str, Any]) -> Geometry:
    """Return the geometry from one of the `REGIONS` options, the widths and the spacing."""
    named = [name for name in REGIONS if given.get(name) is not None]
    if len(named) != 1:
        listed = ", ".join("--" + name.replace("_", "-") for name in REGIONS)
        raise InputError(f"Give exactly one search region, by one of: {listed}.")
    kind, value, flag = named[0], given[named[0]], "--" + named[0].replace("_", "-")
    fwhm = options.fwhm_range(given.get("fwhm"), given.get("sigma"))
    if fwhm is None and kind != "resels":
        raise InputError("Give the widths searched, as in --fwhm 6:30 or --sigma 2.5.")
    low, high = fwhm or ((1.0,), (1.0,))
    _check_lengths(low + high, "--fwhm")
    if kind == "box" or kind in _ROUND:
        _check_lengths(options.lengths(value, flag) or (), flag)
    spacing: Floats = np.ones(1)
    terms, axes = None, None
    if kind == "mask":
        terms, spacing, axes = _mask_terms(
            value, options.lengths(given.get("spacing"), "--spacing")
        )
    elif kind == "box":
        terms = volumes.box_terms(options.lengths(value, flag) or ())
    if terms is not None:
        mu = volumes.volumes_from_terms(terms, spacing)
    elif kind in _ROUND:
        mu = _ROUND[kind](options.number(value, flag, above=0))
    else:
        mu = np.array(options.number_list(value, flag))
        mu = mu[: max(np.flatnonzero(mu), default=0) + 1]
        if kind == "resels":
            mu *= low[0] ** np.arange(len(mu))
    ndim = len(mu) - 1
    if not 1 <= ndim <= 3 or not mu[-1] >= 0:
        raise InputError(f"{flag} must describe a region of one to three dimensions, of size > 0.")
    ends = [
        per_axis(end, ndim, "--fwhm") if axes is None else per_axis(end, len(axes), "--fwhm")[axes]
        for end in (low, high)
    ]
    if np.any(ends[0] > ends[1]):
        raise InputError("The widths descend; give the smaller first, as in --fwhm 6:30.")
    geometry = Geometry(mu, ends[0] / FWHM_PER_SIGMA, ends[1] / FWHM_PER_SIGMA, terms, spacing)
    if terms is None and not geometry.round:
        raise InputError(f"Widths for each axis need --mask or --box; {flag} has no axes.")
    return geometry


def _check_lengths(lengths: tuple[float, ...], flag: str) -> None:
    if not all(_SHORTEST <= length <= _LONGEST for length in lengths):
        raise InputError(f"{flag} must lie between {_SHORTEST:g} and {_LONGEST:g}; change units.")


def _mask_terms(source: Any, spacing: tuple[float, ...] | None) -> tuple[Any, Floats, Any]:
    from gpuscan.io.align import mask_on
    from gpuscan.io.stack import read_image
    from gpuscan.region import Region

    image = read_image(source, spacing, role="mask")
    mask, _ = mask_on(image, image)
    if np.count_nonzero(mask) < 2:
        raise InputError(f"{image.name} has one voxel, which is no region. Give another --mask.")
    region = Region.of(image.grid, mask)
    axes = np.isin(np.arange(mask.ndim), region.axes)
    return volumes.lattice_terms(region.crop(mask)), region.spacing, axes
