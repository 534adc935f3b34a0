"""The pipeline for events, and the reading of points with the area that they lie in."""

import os
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuscan.arrays import Array, Floats
from gpuscan.backends.selection import select_backend
from gpuscan.domains.points import (
    PointDomain,
    PointPattern,
    Polygon,
    StudyArea,
    box_around,
    weighted_by,
)
from gpuscan.engine.pipeline import KEEP_BYTES, Pipeline, ScaleSearch
from gpuscan.errors import InputError
from gpuscan.image import Image
from gpuscan.io.point_table import PointTable, cases_among, is_table, read_points
from gpuscan.io.stack import read_image
from gpuscan.io.tables import read_table
from gpuscan.models.events import EventModel
from gpuscan.options import Options, label, number
from gpuscan.result.record import Record

_BOX_TEXT = re.compile(r"[-+0-9.eE:, ]+")


def search_events(table: Any, options: Options) -> Record:
    background, cases = options.background, options.mark is not None
    if cases != (options.case is not None):
        raise InputError("--mark COLUMN and --case VALUE go together; give both, or neither.")
    if background == "local" or (cases and background != "auto"):
        raise InputError("Give as --background a rate or an image, and only without --mark.")
    selection = select_backend(options.backend, options.threads)
    # Simulations, and the curvatures for controls, apply the filter more than once.
    reused = cases or options.inference == "simulation"
    plan = partial(ScaleSearch, keep_bytes=KEEP_BYTES if reused else 0)
    read = partial(read_pattern, options=options)
    return Pipeline("events", options, read, EventModel, plan, selection).one(table)


def read_pattern(source: Any, options: Options) -> PointPattern:
    """Return the points that lie in the study area. None is left out without a word."""
    if isinstance(options.background, float):
        number(options.background, "--background", above=0)
    table, columns = read_table(source, "event table"), options.columns
    region, density = options.sources.get("region"), options.sources.get("background")
    parts = []
    if options.shape == "cylinder":
        names = columns or read_points(table, None, options.coordinates).columns
        if len(names) != 3:
            raise InputError("--shape cylinder needs three columns, as in --columns x,y,time.")
        columns, (region, period) = names[:2], _split_time(region)
        parts.append((time := read_points(table, names[2:], "flat"), _study_area(period, time)))
    space = read_points(table, columns, options.coordinates)
    if options.shape == "disc" and len(space.columns) != 2:
        raise InputError("--shape disc needs two columns, as in --columns x,y.")
    density = None if density is None else read_image(density, role="background")
    area = _study_area(region, space, density)
    parts.insert(0, (space, area))
    notices = [*table.notices, *space.notices]
    notices += [note for _, part in parts for note in part.notices]
    inside = np.all([part.contains(points.values) for points, part in parts], axis=0)
    if not inside.any():
        raise InputError(
            f"No point of {table.name} lies in the region. Check --region, and the order of "
            "--columns."
        )
    places = np.hstack([points.values for points, _ in parts])
    if not inside.all():
        places, first = places[inside], table.where(int(inside.argmin()))
        unexpected = ", or where none is expected," * (options.command == "events")
        notices.append(
            f"{len(inside) - len(places):,} of {len(inside):,} points lie outside the region"
            f"{unexpected} and are left out; the first is {first}."
        )
    marks: Array | None = None
    if options.case is not None:
        marks = cases_among(space, options.mark, options.case, inside, notices)
    elif options.mark is not None:
        marks = table.numbers(options.mark)[inside]

    bounds = np.hstack([part.bounds for _, part in parts])
    domain = PointDomain(area, bounds)
    if space.frame is not None:
        signed = space.frame == "earth" and table.numbers(space.columns[0]).max() <= 180
        domain = PointDomain.projected(area, space.frame, signed)
        domain = replace(domain, bounds=np.hstack([domain.bounds, bounds[:, 2:]]))
    if domain.projection is not None:
        places[:, :2] = domain.projection.forward(places[:, :2])
    recorded = {"table": label(source), "region": options.region, "mark": options.mark}
    recorded["columns"] = [name for points, _ in parts for name in points.columns]
    recorded |= {"frame": space.frame, "bounds": bounds.T}
    return PointPattern(domain, places, marks, recorded, notices)


def _split_time(region: Any) -> tuple[Any, Any]:
    """Return a cylinder's region in space, and its range of time if that is given too."""
    if isinstance(region, str) and region.count(":") == 3 and region.count(",") == 2:
        return region.rpartition(",")[::2]
    if isinstance(region, list | tuple | np.ndarray) and np.shape(region) == (3, 2):
        return region[:2], region[2:]
    return region, None


def _study_area(region: Any, points: PointTable, density: Image | None = None) -> StudyArea:
    """Return the area of ``--region``: a box, a polygon or a mask; None for the default."""
    spherical, values, area = points.frame is not None, points.values, None
    if region is None:
        area = box_around(values, spherical, points.table.name) if density is None else None
    elif (bounds := _box(region, values.shape[1], spherical)) is not None:
        area = StudyArea(bounds, spherical)
    elif _is_polygon(region):
        area = _polygon(region, points)
    else:
        mask = read_image(region, role="region")
        mask = replace(mask, values=np.nan_to_num(mask.values) != 0)
        area = weighted_by(None, mask, values, points.frame)
    if density is not None:
        area = weighted_by(area, density, values, points.frame)
    assert area is not None
    return area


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
    bounds = np.array([[number(end, "--region") for end in pair] for pair in pairs]).T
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
        return is_table(region)
    if isinstance(region, np.ndarray):
        return region.dtype.names is not None or (region.shape[1:] == (2,) and region.dtype != bool)
    return not hasattr(region, "dataobj")


def _polygon(source: Any, points: PointTable) -> StudyArea:
    table = read_table(np.array(source) if isinstance(source, list | tuple) else source, "polygon")
    own = {name.casefold() for name in table.columns}
    shared = all(name.casefold() in own for name in points.columns)
    columns, coordinates = points.columns if shared else None, "lonlat" if points.frame else "flat"
    vertices = read_points(table, columns, coordinates).values
    if points.values.shape[1] != 2 or vertices.shape[1] != 2:
        raise InputError("A polygon needs points in two columns; give a box or a mask as --region.")
    if np.linalg.matrix_rank(vertices - vertices[0]) < 2:
        raise InputError(f"The corners of {table.name} enclose no area. List at least three.")
    bounds = np.array([vertices.min(axis=0), vertices.max(axis=0)])
    return StudyArea(bounds, points.frame is not None, Polygon.of(vertices), notices=table.notices)
