"""Positions on the sky: a FITS image's world coordinates, frames, and equal-area projections."""

import functools
from typing import Any

import numpy as np

from gpuscan.arrays import Floats
from gpuscan.image import Grid
from gpuscan.quiet import quietly

_FRAMES = {"GLON": "galactic", "ELON": "ecliptic", "SLON": "supergalactic"}
_AXIS_TYPES = {"galactic": ("GLON", "GLAT"), "icrs": ("RA--", "DEC-"), "earth": ("TLON", "TLAT")}


def sky_columns(grid: Grid, points: Floats) -> dict[str, Floats]:
    """Return ``lon`` and ``lat`` in degrees of (n, ndim) fractional array indices.

    The dictionary is empty if the grid has no celestial coordinates.
    """
    if (wcs := _celestial(grid.wcs)) is None:
        return {}
    pixels = np.zeros((len(points), wcs.naxis))
    # FITS numbers its axes fastest first, the reverse of the array's order.
    used = min(wcs.naxis, len(grid.shape))
    pixels[:, :used] = np.asarray(points)[:, ::-1][:, :used]
    world = wcs.all_pix2world(pixels, 0) if len(pixels) else pixels
    return {"lon": world[:, wcs.wcs.lng], "lat": world[:, wcs.wcs.lat]}


def sky_frame(grid: Grid) -> str | None:
    """Return the frame of `sky_columns`, such as ``"galactic"`` or ``"icrs"``, or None."""
    if (wcs := _celestial(grid.wcs)) is None:
        return None
    kind = wcs.wcs.lngtyp.strip()
    if kind == "RA":
        return wcs.wcs.radesys.strip().lower() or "icrs"
    return _FRAMES.get(kind, kind.lower())


@functools.lru_cache(maxsize=8)
def parse_wcs(cards: str) -> Any:
    """Return astropy's WCS for the text in `Grid.wcs`. It is shared: do not change it."""
    from astropy.io import fits
    from astropy.wcs import WCS

    with quietly():
        wcs = WCS(fits.Header.fromstring(cards))
        wcs.wcs.set()
    return wcs


def wcs_of_axes(cards: str, kept: list[int], ndim: int) -> str | None:
    """Return the cards for the `kept` axes of an array, or None if they cannot stand alone."""
    wcs = parse_wcs(cards)
    numbers = sorted(ndim - axis for axis in kept if ndim - axis <= wcs.naxis)
    if len(numbers) == wcs.naxis:
        return cards
    with quietly():
        try:
            return wcs.sub(numbers).to_header_string(relax=True) if numbers else None
        except ValueError:
            return None


def _celestial(cards: str | None) -> Any:
    return wcs if cards is not None and (wcs := parse_wcs(cards)).has_celestial else None


def _cards(frame: str, code: str, centre: Floats, origin: Floats, spacing: Floats) -> str:
    from astropy.wcs import WCS

    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"{name}-{code}" for name in _AXIS_TYPES[frame]]
    wcs.wcs.crval, wcs.wcs.cdelt, wcs.wcs.crpix = centre, spacing, 1 - origin / spacing
    return wcs.to_header().tostring()


class EqualArea:
    """Lambert's azimuthal or cylindrical projection about a (longitude, latitude), in degrees."""

    def __init__(self, frame: str, centre: Floats, cylindrical: bool = False) -> None:
        self.frame, self._centre, self._code = frame, centre, "CEA" if cylindrical else "ZEA"
        self._wcs = parse_wcs(_cards(frame, self._code, centre, np.zeros(2), np.ones(2)))

    def forward(self, lonlat: Floats) -> Floats:
        return self._wcs.wcs_world2pix(lonlat, 0)

    def backward(self, plane: Floats) -> Floats:
        """NaN for a point of the plane that is beyond the sphere."""
        return self._wcs.wcs_pix2world(plane, 0)

    def cards(self, origin: Floats, spacing: Floats) -> str:
        """Return `Grid.wcs` for a grid on the plane; both arguments are in the order x, y."""
        return _cards(self.frame, self._code, self._centre, origin, spacing)


def reframed(lonlat: Floats, source: str | None, target: str | None) -> Floats:
    """Convert between frames of the sky; any other pair is taken to be the same frame."""
    if source == target or not {source, target} <= {"galactic", "icrs", "fk5", "fk4"}:
        return lonlat
    from astropy.coordinates import SkyCoord

    moved = SkyCoord(*lonlat.T, unit="deg", frame=source).transform_to(target).spherical
    return np.column_stack([moved.lon.deg, moved.lat.deg])


def indices_at(grid: Grid, points: Floats, frame: str | None) -> Floats:
    """Return the fractional array indices of (n, ndim) points: undo `Grid.world`, or its WCS."""
    own = sky_frame(grid)
    if frame is not None and own is not None and grid.wcs is not None:
        wcs = parse_wcs(grid.wcs).celestial
        points = reframed(points, frame, own)
        return wcs.wcs_world2pix(points[:, [wcs.wcs.lng, wcs.wcs.lat]], 0)[:, ::-1]
    ndim = len(grid.shape)
    origin = grid.world(np.zeros((1, ndim)))
    return (points - origin) @ np.linalg.inv(grid.world(np.eye(ndim)) - origin)


def wrap_longitude(longitude: Floats, middle: float) -> Floats:
    """Return longitudes within 180° of `middle`."""
    return (longitude - middle + 180) % 360 + middle - 180
