"""Where points could have fallen: ``--region``, and an image of their density."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from gpuscan import options
from gpuscan.api.places.points import Points, near, read_points
from gpuscan.arrays import Floats, Mask
from gpuscan.errors import InputError
from gpuscan.image import Image
from gpuscan.io.stack import read_image
from gpuscan.io.tables import read_table
from gpuscan.polygon import Polygon
from gpuscan.sky import indices_at, reframed, sky_columns, sky_frame

_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xy"}
_BOX_TEXT = re.compile(r"[-+0-9.eE:, ]+")
Lookup = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Territory:
    """A box in the table's coordinates, perhaps cut by a polygon and weighted by images."""

    bounds: Floats
    """(2, ndim): the low and the high corner."""
    spherical: bool
    polygon: Polygon | None = None
    lookups: tuple[Lookup, ...] = ()
    notices: list[str] = field(default_factory=list)

    @property
    def is_box(self) -> bool:
        return self.polygon is None and not self.lookups

    def intensity(self, points: Floats, with_boundary: bool = False) -> Floats:
        """Return the relative rate at (n, ndim) points: 0 outside."""
        if self.spherical:
            middle = self.bounds[:, 0].mean()
            points = np.column_stack([near(points[:, 0], middle), points[:, 1]])
        slack = 1e-9 * np.ptp(self.bounds, axis=0)
        inside = np.ones(len(points), bool)
        for line, low, high in zip(
            points.T, self.bounds[0] - slack, self.bounds[1] + slack, strict=True
        ):
            inside &= (line >= low) & (line <= high)
        if self.polygon is not None:
            test = self.polygon.contains if with_boundary else self.polygon.encloses
            inside[inside] = test(points[inside])
        rate = inside.astype(np.float64)
        for lookup in self.lookups:
            rate[inside] *= lookup(points[inside])
        return rate

    def contains(self, points: Floats) -> Mask:
        return self.intensity(points, with_boundary=True) > 0


def read_territory(region: Any, points: Points, density: Image | None = None) -> Territory:
    """Return the territory of ``--region``: a box, a polygon or a mask; None for the default."""
    spherical = points.frame is not None
    if region is None:
        territory = _around(points) if density is None else None
    elif (bounds := _box(region, points.values.shape[1], spherical)) is not None:
        territory = Territory(bounds, spherical)
    elif _is_polygon(region):
        territory = _polygon(region, points)
    else:
        mask = read_image(region, role="region")
        territory = _weighted(None, replace(mask, values=np.nan_to_num(mask.values) != 0), points)
    if density is not None:
        territory = _weighted(territory, density, points)
    assert territory is not None
    return territory


def _around(points: Points) -> Territory:
    bounds = np.array([[line.min(), line.max()] for line in points.values.T]).T
    if not np.all(bounds[1] > bounds[0]):
        raise InputError(
            f"The points of {points.table.name} span no area. Give the region searched, as in "
            "--region 0:100,0:50."
        )
    # The range of n uniform points falls short of each end by one mean gap.
    bounds += np.outer([-1, 1], np.ptp(bounds, axis=0) / (len(points.values) - 1))
    if points.frame is not None:
        bounds[:, 1] = np.clip(bounds[:, 1], -90, 90)
        bounds[:, 0] += np.array([1, -1]) * max(np.ptp(bounds[:, 0]) - 360, 0) / 2
    box = ",".join(f"{low:.9g}:{high:.9g}" for low, high in bounds.T)
    notice = f"The region is taken to be the box around the points, {box}. --region gives another."
    return Territory(bounds, points.frame is not None, notices=[notice])


def _box(region: Any, ndim: int, spherical: bool) -> Floats | None:
    if isinstance(region, str) and _BOX_TEXT.fullmatch(region) and not Path(region).exists():
        pairs = [part.split(":") for part in region.split(",")]
    elif isinstance(region, list | tuple | np.ndarray) and sum(map(np.size, region[:7])) <= 6:
        pairs = [np.ravel(pair).tolist() for pair in region]
        if (len(pairs), ndim) == (3, 2):
            return None
    else:
        return None
    example = ",".join(["0:100", "0:50", "0:20"][:ndim])
    if len(pairs) != ndim or any(len(pair) != 2 for pair in pairs):
        raise InputError(f"--region is {region!r}; give LO:HI for each column, as in {example}.")
    bounds = np.array([[options.number(end, "--region") for end in pair] for pair in pairs]).T
    if spherical and bounds[1, 0] < bounds[0, 0]:
        bounds[1, 0] += 360
    if spherical and (np.ptp(bounds[:, 0]) > 360 or np.abs(bounds[:, 1]).max() > 90):
        raise InputError(
            f"--region is {region!r}, which is more than the sphere. Give longitudes, then "
            "latitudes from -90 to 90; or pass --coordinates flat."
        )
    if not np.all(bounds[1] > bounds[0]):
        raise InputError(f"--region is {region!r}; each range must ascend, as in {example}.")
    return bounds


def _is_polygon(region: Any) -> bool:
    if isinstance(region, str | os.PathLike):
        return bool(_TABLE_SUFFIXES & set(map(str.lower, Path(region).suffixes[-2:])))
    if isinstance(region, np.ndarray):
        return region.dtype.names is not None or (region.shape[1:] == (2,) and region.dtype != bool)
    return not hasattr(region, "dataobj")


def _polygon(source: Any, points: Points) -> Territory:
    table = read_table(np.array(source) if isinstance(source, list | tuple) else source, "polygon")
    own = {name.casefold() for name in table.columns}
    shared = all(name.casefold() in own for name in points.columns)
    corners = read_points(
        table, points.columns if shared else None, "lonlat" if points.frame else "flat"
    )
    vertices = corners.values
    if points.values.shape[1] != 2 or vertices.shape[1] != 2:
        raise InputError("A polygon needs points in two columns; give a box or a mask as --region.")
    if np.linalg.matrix_rank(vertices - vertices[0]) < 2:
        raise InputError(f"The corners of {table.name} enclose no area. List at least three.")
    bounds = np.array([vertices.min(axis=0), vertices.max(axis=0)])
    return Territory(bounds, points.frame is not None, Polygon.of(vertices), notices=table.notices)


def _weighted(territory: Territory | None, image: Image, points: Points) -> Territory:
    """Multiply a territory by an image, which is placed by its header or else fills the box."""
    grid, ndim, frame = image.grid, points.values.shape[1], points.frame
    if len(grid.shape) != ndim:
        raise InputError(
            f"{image.name} has {len(grid.shape)} axes but the points have {ndim}. Check --columns."
        )
    values = np.nan_to_num(image.values, posinf=0, neginf=0)
    if values.min() < 0 or not values.any():
        raise InputError(f"{image.name} must be positive somewhere and negative nowhere. Check it.")
    notices = [*(territory.notices if territory else ()), *image.notices]
    on_sky = frame is not None and sky_frame(grid) is not None
    if territory and grid.affine is None and grid.unit == "pixel" and not on_sky:
        spacing = np.ptp(territory.bounds, axis=0) / grid.shape[::-1]
        affine = np.eye(4)
        affine[:ndim, :ndim] = np.diag(spacing)[:, ::-1]
        affine[:ndim, 3] = territory.bounds[0] + spacing / 2
        grid = replace(grid, affine=affine)
        notices.append(
            f"{image.name} has no coordinates, so it is laid over the region's box, with x along "
            "its columns and the lowest y in its first row."
        )

    def lookup(where: Floats) -> Floats:
        at = np.nan_to_num(indices_at(grid, where, frame), nan=-1) + 0.5
        within = np.all((at >= -1e-9) & (at <= np.add(grid.shape, 1e-9)), axis=1)
        nearest = np.clip(at, 0, np.subtract(grid.shape, 1)).astype(int)
        return values[tuple(nearest.T)] * within

    if territory is None:
        territory = Territory(_extent(image, points, on_sky), frame is not None)
    return replace(territory, lookups=(*territory.lookups, lookup), notices=notices)


def _extent(image: Image, points: Points, on_sky: bool) -> Floats:
    lines = [np.linspace(-0.5, n - 0.5, 65 if on_sky else 2) for n in image.grid.shape]
    lattice = np.array(list(product(*lines)))
    if not on_sky:
        places = image.grid.world(lattice)
    else:
        places = np.column_stack(list(sky_columns(image.grid, lattice).values()))
        places = reframed(places, sky_frame(image.grid), points.frame)
        places[:, 0] = near(places[:, 0], float(np.median(points.values[:, 0])))
    return np.array([np.nanmin(places, axis=0), np.nanmax(places, axis=0)])
