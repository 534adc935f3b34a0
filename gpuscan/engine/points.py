"""The pipeline for events, and the reading of points with the area that they lie in."""

import os
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuscan.arrays import Array, Floats
from gpuscan.backends.selection import Work
from gpuscan.domains.binning import STEPS_PER_SIGMA
from gpuscan.domains.points import (
    PointDomain,
    PointPattern,
    Polygon,
    StudyArea,
    box_around,
    weighted_by,
)
from gpuscan.engine.pipeline import KEEP_BYTES, Pipeline, ScaleSearch, sweep_work
from gpuscan.errors import InputError
from gpuscan.image import Image
from gpuscan.io.geojson import is_geojson, read_polygons
from gpuscan.io.point_table import (
    PointTable,
    cases_among,
    ignored_counts,
    is_table,
    read_counts,
    read_points,
)
from gpuscan.io.stack import read_image
from gpuscan.io.tables import read_table
from gpuscan.io.tables.dates import day_of, day_texts, read_days
from gpuscan.models.events import EventModel
from gpuscan.options import FWHM_PER_SIGMA, Options, label, number
from gpuscan.result.record import Record

_BOX_TEXT = re.compile(r"[-+0-9.eE:, ]+")
# A rate so many times off is a slip, and beyond it the scores overflow float32.
_MOST_MISMATCH = 1e6
# Past about so many points, the default lattice grows no finer.
_MOST_GAPS = 500_000


def search_events(table: Any, options: Options) -> Record:
    background, cases = options.background, options.mark is not None
    if cases != (options.case is not None):
        raise InputError("--mark COLUMN and --case VALUE go together; give both, or neither.")
    if background == "local" or (cases and background != "auto"):
        raise InputError("Give as --background a rate or an image, and only without --mark.")
    if options.count is not None:
        if options.inference == "ec":
            raise InputError("Counts by place are tested by simulation. Leave out --inference.")
        options = options.but(inference="simulation")
    # Simulations, and the curvatures for controls, apply the filter more than once.
    reused = cases or options.inference == "simulation"
    plan = partial(ScaleSearch, keep_bytes=KEEP_BYTES if reused else 0)
    read = partial(read_pattern, options=options)
    return Pipeline("events", options, read, EventModel, plan, partial(_work, options)).one(table)


def _work(options: Options, pattern: PointPattern) -> Work:
    """Foresee the lattice. By default the narrowest FWHM is two gaps between points."""
    extent = np.diff(pattern.domain.bounds, axis=0)[0]
    if options.fwhm is None:
        widths = np.full(len(extent), min(len(pattern.places), _MOST_GAPS) ** (1 / len(extent)) / 2)
    else:
        widths = extent / np.resize(options.fwhm[0], len(extent))
    return sweep_work((widths * STEPS_PER_SIGMA * FWHM_PER_SIGMA).tolist(), options)


def read_pattern(source: Any, options: Options) -> PointPattern:
    """Return the points that lie in the study area. None is left out without a word."""
    _check_options(options)
    table, columns = read_table(source, "event table"), options.columns
    region, density = options.sources.get("region"), options.sources.get("background")
    parts, day_step = [], None
    names = columns or read_points(table, None, options.coordinates).columns
    if options.shape == "cylinder" and len(names) != 3:
        raise InputError("--shape cylinder needs three columns, as in --columns x,y,time.")
    if options.command == "windows" and options.shape != "disc" and len(table) and len(names) <= 3:
        last = table.find(str(names[-1]).strip())
        if (days := read_days(table, last, options.dates)) is not None:
            columns, (region, period) = names[:-1], _split_time(region, len(names))
            day_step = _day_step(days, options)
            time = PointTable(table, [last], days[:, None], None, [])
            parts.append((time, _period(period, days, day_step, options.dates)))
        elif options.shape == "cylinder":
            columns, (region, period) = names[:2], _split_time(region, 3)
            parts.append((time := read_points(table, [last], "flat"), _study_area(period, time)))
    if len(names) == len(parts) and region is not None:
        raise InputError("Give as --region the first and last day, as in 2021-01-01:2021-12-31.")
    if len(names) > len(parts):
        space = read_points(table, columns, options.coordinates)
        if options.shape == "disc" and len(space.columns) != 2:
            raise InputError("--shape disc needs two columns, as in --columns x,y.")
        density = None if density is None else read_image(density, role="background")
        parts.insert(0, (space, _study_area(region, space, density)))
    (space, area), used = parts[0], [name for points, _ in parts for name in points.columns]
    notices = [*space.notices]
    # Counts are tested at their places, whatever box lies around those.
    if options.count is None or options.region is not None:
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
    counts = population = None
    if options.count is None:
        notices += ignored_counts(table, [*used, options.mark and table.find(options.mark)])
    else:
        chosen = [*used, *map(table.find, filter(None, (options.count, options.population)))]
        if len(set(chosen)) < len(chosen):
            raise InputError(
                f"Positions are read from {', '.join(used)}, and --count and --population each "
                "need a column of their own. Check them, or name the positions with --columns."
            )
        counts, population = read_counts(table, options.count, options.population, inside)

    bounds = np.hstack([part.bounds for _, part in parts])
    domain = PointDomain(area, bounds)
    if space.frame is not None:
        signed = space.frame == "earth" and table.numbers(space.columns[0]).max() <= 180
        domain = PointDomain.projected(area, space.frame, signed)
        domain = replace(domain, bounds=np.hstack([domain.bounds, bounds[:, 2:]]))
    if domain.projection is not None:
        places[:, :2] = domain.projection.forward(places[:, :2])
    recorded = {"table": label(source), "region": options.region, "mark": options.mark}
    recorded |= {"columns": used, "frame": space.frame, "bounds": bounds.T}
    if counts is not None:
        recorded |= {"count": options.count, "population": options.population}
    if day_step is not None:
        recorded["dates"] = options.dates
    if isinstance(options.background, float):
        _check_rate(options.background, domain, len(places))
    notices = [*table.notices, *notices]
    return PointPattern(domain, places, marks, recorded, notices, counts, population, day_step)


def _check_options(options: Options) -> None:
    if isinstance(options.background, float):
        number(options.background, "--background", above=0)
    if options.count is None and options.population is not None:
        raise InputError("--population needs --count, the column of cases at each place.")
    if options.count is not None and (options.mark is not None or options.background != "auto"):
        raise InputError(
            "--count goes with neither --mark nor --background. Give the people at risk, or the "
            "counts expected, as --population."
        )


def _check_rate(rate: float, domain: PointDomain, count: int) -> None:
    volume = domain.share * float(np.ptp(domain.bounds, axis=0).prod())
    if not count / _MOST_MISMATCH <= rate * volume <= count * _MOST_MISMATCH:
        raise InputError(
            f"--background {rate:g} expects {rate * volume:.3g} points in the region, which holds "
            f"{count:,}. Give the points for each unit of area, here about {count / volume:.3g}, "
            "or leave it out."
        )


def _day_step(days: Floats, options: Options) -> int:
    """Return the days of which all gaps are multiples, such as 7; or 0 if there are hours."""
    if (days % 1).any():
        return 0
    distinct = np.unique(days).astype(np.int64)
    step = int(np.gcd.reduce(gaps := np.diff(distinct)))
    monthly = len(gaps) > 1 and gaps.min() >= 28 and len(days) > 2 * len(distinct)
    if monthly and step < 28 and options.count is None:
        raise InputError(
            "The dates are whole months or years, but windows count days, so each would look like "
            "an outbreak. Number the months in a column, or give totals with --count."
        )
    return max(step, 1)


def _period(given: Any, days: Floats, step: int, order: str) -> StudyArea:
    """Return the time searched. Its first and last day both count, and a date is a day's middle."""
    if given is None:
        if not np.ptp(days):
            raise InputError("Every row has the same date. Search the places alone, with a disc.")
        margin = step / 2 or np.ptp(days) / (len(days) - 1)
        first, last = day_texts(np.array([days.min(), days.max()]))
        notice = f"The period is taken to be {first}:{last}. --region gives another."
        bounds = np.array([[days.min() - margin], [days.max() + margin]])
        return StudyArea(bounds, False, notices=[notice])
    ends = given.split(":") if isinstance(given, str) else list(given[0])
    orders = ("ymd",) if order == "auto" else (order, "ymd")
    ends = [np.fmax.reduce([day_of(str(end), o, order == "auto") for o in orders]) for end in ends]
    if len(ends) != 2 or not ends[0] <= ends[1]:
        raise InputError(
            f"The period in --region is {given!r}; give its first and last day, as in "
            "2021-01-01:2021-12-31."
        )
    if not step:
        return StudyArea(np.array([[ends[0]], [np.floor(ends[1]) + 1]]), False)
    low, high = np.ceil((ends[0] - days[0]) / step), np.floor((ends[1] - days[0]) / step)
    return StudyArea(days[0] + step * np.array([[low - 0.5], [high + 0.5]]), False)


def _split_time(region: Any, ndim: int) -> tuple[Any, Any]:
    """Return a region in space, and its range of time if that is given too."""
    if isinstance(region, str) and region.count(":") == ndim == region.count(",") + 1:
        space, _, period = region.rpartition(",")
        return space or None, period
    if isinstance(region, list | tuple | np.ndarray) and np.shape(region) == (ndim, 2):
        return region[:-1] if ndim > 1 else None, region[-1:]
    return region, None


def _study_area(region: Any, points: PointTable, density: Image | None = None) -> StudyArea:
    """Return the area of ``--region``: a box, a polygon or a mask; None for the default."""
    spherical, values, area = points.frame is not None, points.values, None
    if region is None:
        area = box_around(values, spherical, points.table.name) if density is None else None
    elif (bounds := _box(region, values.shape[1], spherical)) is not None:
        area = StudyArea(bounds, spherical)
    elif is_geojson(region):
        area = _outlined(read_polygons(region), points)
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


def _outlined(polygons: list[list[Floats]], points: PointTable) -> StudyArea:
    if points.values.shape[1] != 2:
        raise InputError("A polygon needs points in two columns; give a box or a mask as --region.")
    polygon = Polygon.union(polygons)
    if points.frame is not None:
        if (np.abs(polygon.edges) > [360, 90]).any():
            raise InputError(
                "The region's corners are not longitudes and latitudes, as the points are. Export "
                "it in WGS 84, with longitude first."
            )
        # GeoJSON cuts a region in two at the 180th meridian.
        turn = np.array([360, 0])
        turned = [[r + turn * (rings[0][:, 0].max() < 0) for r in rings] for rings in polygons]
        polygon = min(polygon, Polygon.union(turned), key=lambda p: np.ptp(p.edges[..., 0]).round())
    corners = polygon.edges[:, 0]
    if np.linalg.matrix_rank(corners - corners[0]) < 2:
        raise InputError("The region's corners enclose no area. List at least three.")
    bounds = np.array([corners.min(axis=0), corners.max(axis=0)])
    return StudyArea(bounds, points.frame is not None, polygon)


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
