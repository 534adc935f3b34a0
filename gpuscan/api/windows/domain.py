"""The points of a table on a plane, perhaps with time, and the region that they could fall in."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuscan.api.inputs.masking import label
from gpuscan.api.places.points import read_points
from gpuscan.api.places.territory import Territory, read_territory
from gpuscan.api.windows.request import Request
from gpuscan.arrays import Floats, Mask
from gpuscan.errors import InputError
from gpuscan.io.tables import read_table
from gpuscan.sky import EqualArea

_PROBES = 1 << 18
# Beyond this angle from the centre, the projection stretches a window by more than 7%.
_LITTLE_DISTORTED = 30.0


def _lattice(bounds: Floats, shares: Floats) -> Floats:
    lines = np.meshgrid(*(low + (high - low) * shares for low, high in bounds.T))
    return np.column_stack([line.ravel() for line in lines])


@dataclass(frozen=True, eq=False)
class Domain:
    territory: Territory
    """Of the axes of space."""
    projection: EqualArea | None
    bounds: Floats
    """(2, axes) on the plane, with a cylinder's time last."""

    @property
    def is_box(self) -> bool:
        return self.territory.is_box and self.projection is None

    def _holds(self, places: Floats) -> Mask:
        space = places[:, : self.territory.bounds.shape[1]]
        where = space if self.projection is None else self.projection.backward(space)
        return self.territory.intensity(where) > 0

    @functools.cached_property
    def share(self) -> float:
        """How much of its box the region fills."""
        if self.is_box:
            return 1.0
        space = self.bounds[:, : self.territory.bounds.shape[1]]
        count = round(_PROBES ** (1 / space.shape[1]))
        share = float(self._holds(_lattice(space, (np.arange(count) + 0.5) / count)).mean())
        if share < 1e-3:
            raise InputError("The region fills under 0.1% of its box. Search its parts one by one.")
        return share

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Return uniform points."""
        places = np.empty((0, self.bounds.shape[1]))
        while (missing := count - len(places)) > 0:
            more = rng.uniform(
                self.bounds[0], self.bounds[1], (int(missing / self.share) + 16, places.shape[1])
            )
            places = np.vstack([places, more if self.is_box else more[self._holds(more)]])
        return places[:count]


def _split_time(region: Any) -> tuple[Any, Any]:
    """Return a cylinder's region in space, and its range of time if that is given too."""
    if isinstance(region, str) and region.count(":") == 3 and region.count(",") == 2:
        return region.rpartition(",")[::2]
    if isinstance(region, list | tuple | np.ndarray) and np.shape(region) == (3, 2):
        return region[:2], region[2:]
    return region, None


def read_domain(source: Any, request: Request) -> tuple[Domain, Floats, Floats | None]:
    """Return the domain, the points in it on its plane, and their marks."""
    given, table = request.given, read_table(source, "point table")
    columns, coordinates, region = given["columns"], given["coordinates"] or "auto", given["region"]
    parts = []
    if request.shape == "cylinder":
        names = columns.split(",") if isinstance(columns, str) else columns
        names = read_points(table, None, coordinates).columns if names is None else list(names)
        if len(names) != 3:
            raise InputError("--shape cylinder needs three columns, as in --columns x,y,time.")
        columns, (region, period) = names[:2], _split_time(region)
        parts.append((time := read_points(table, names[2:], "flat"), read_territory(period, time)))
    space = read_points(table, columns, coordinates)
    if request.shape == "disc" and len(space.columns) != 2:
        raise InputError("--shape disc needs two columns, as in --columns x,y.")
    parts.insert(0, (space, territory := read_territory(region, space)))
    inside = np.all([part.contains(points.values) for points, part in parts], axis=0)
    marks = None if given["mark"] is None else table.numbers(given["mark"])[inside]
    request.warnings += [*table.notices, *space.notices, *(n for _, t in parts for n in t.notices)]
    if not inside.any():
        raise InputError(
            f"No point of {table.name} lies in the region. Check --region and --columns."
        )
    if not inside.all():
        request.warnings.append(
            f"{np.count_nonzero(~inside):,} of {len(inside):,} points lie outside the region and "
            f"are left out; the first is {table.where(int(inside.argmin()))}."
        )
    places = np.hstack([points.values[inside] for points, _ in parts])
    domain = Domain(territory, None, np.hstack([part.bounds for _, part in parts]))
    request.resolved |= {
        "table": label(source),
        "region": label(given["region"]),
        "mark": given["mark"],
    }
    request.resolved["columns"] = [name for points, _ in parts for name in points.columns]
    request.resolved |= {"frame": space.frame, "bounds": domain.bounds.T}
    if space.frame is not None:
        projection = EqualArea(space.frame, territory.bounds.mean(axis=0))
        places[:, :2] = projection.forward(places[:, :2])
        domain = _projected(domain, projection, request)
    return domain, places, marks


def _projected(domain: Domain, projection: EqualArea, request: Request) -> Domain:
    outline = projection.forward(_lattice(domain.territory.bounds, np.linspace(0, 1, 129)))
    if np.nanmax(np.hypot(*outline.T)) > _LITTLE_DISTORTED:
        request.warnings.append(
            "The region covers much of the sphere, so windows far from its centre are stretched. "
            "They keep their area, and p-values hold."
        )
    plane = np.array([np.nanmin(outline, axis=0), np.nanmax(outline, axis=0)])
    return replace(domain, projection=projection, bounds=np.hstack([plane, domain.bounds[:, 2:]]))
