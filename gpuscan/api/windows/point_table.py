"""The peak table of a scan over points."""

from typing import Any

import numpy as np
from scipy import special

from gpuscan.api.places.points import near
from gpuscan.api.windows.domain import Domain
from gpuscan.arrays import Floats
from gpuscan.image import Grid
from gpuscan.inference.null import Null
from gpuscan.result.record import peak_columns
from gpuscan.search.windows.point_scan import Cluster, PointScan


def window_grid(domain: Domain, size: Floats) -> Grid:
    """Return a grid with the window for its voxel, on which peaks have indices."""
    ndim, affine = len(size), np.eye(4)
    affine[:ndim, :ndim], affine[:ndim, 3] = np.diag(size)[:, ::-1], domain.bounds[0] + size / 2
    shape = np.ceil(np.ptp(domain.bounds, axis=0) / size).astype(int)
    unit = "unit" if domain.projection is None else "degree"
    return Grid(tuple(shape[::-1].tolist()), tuple(size[::-1].tolist()), unit, affine)


def cluster_columns(
    found: list[Cluster], scan: PointScan, grid: Grid, null: Null, volume: float, mean: float
) -> dict[str, Any]:
    stat, totals = (np.array([one[n] for one in found], np.float64) for n in (0, 2))
    centres = np.reshape([one.centre for one in found], (-1, len(scan.extent)))
    size = np.array(grid.spacing[::-1])
    columns = peak_columns(
        grid,
        stat=stat,
        log_p=null.log_p(np.abs(stat)),
        p_unc=len(scan.laws) * special.ndtr(-np.abs(stat)),
        fwhm=np.full(len(stat), np.exp(np.log(size[: scan.round_axes or None]).mean())),
        points=centres[:, ::-1] - 0.5,
        amplitude=(totals - mean * scan.expected) / volume,
        flags={"edge": (np.minimum(centres, scan.extent - centres) < 0.6).any(axis=1)},
    )
    columns |= {f"size_{n}": np.full(len(stat), side) for n, side in zip("xyz", size, strict=False)}
    columns |= {"points": [one.points for one in found], "observed": totals}
    return columns | {"expected": np.full(len(stat), mean * scan.expected)}


def restore_angles(columns: dict[str, Any], domain: Domain) -> None:
    """Give x and y as the table has them, and not on the projection's plane."""
    if domain.projection is not None and len(columns["x"]):
        lon, lat = domain.projection.backward(np.column_stack([columns["x"], columns["y"]])).T
        columns["x"], columns["y"] = (
            near(lon, 0) if domain.projection.frame == "earth" else lon % 360,
            lat,
        )
    if domain.projection is not None:
        columns |= {"lon": columns["x"], "lat": columns["y"]}
