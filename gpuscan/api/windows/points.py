"""A window of fixed size moved over the points of a table."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from gpuscan import options
from gpuscan.api.result import Result
from gpuscan.api.windows.domain import Domain, read_domain
from gpuscan.api.windows.point_table import cluster_columns, restore_angles, window_grid
from gpuscan.api.windows.request import Request
from gpuscan.arrays import Floats
from gpuscan.errors import InputError
from gpuscan.inference.window_null import point_doubt
from gpuscan.scales import per_axis
from gpuscan.search.windows.point_scan import MOST_WINDOWS_ACROSS, PointScan
from gpuscan.theory.chan import Marks, moving_sum_tail

MOST_LISTED = 1000
MOST_SIMULATED = 1e10
_FOR_IMAGES = ("mask", "spacing", "also", "noise_sd", "frame", "channel", "axes")
_EXAMPLES = {
    "box": "the box's side, or one for each column, as in --size 5 or --size 5,2",
    "disc": "the disc's diameter, as in --size 5",
    "cylinder": "the cylinder's diameter and its duration, as in --size 5,30",
}


def scan_points(source: Any, request: Request) -> Result:
    request.refuse(_FOR_IMAGES, "a table of points")
    if request.given["noise"] not in (None, "poisson") or request.background.image is not None:
        raise InputError(
            "Points are compared with a uniform Poisson process: leave out --noise, and give "
            "--background as one rate. For a density image or controls, use gpuscan events."
        )
    rate = options.positive(request.background.number, "--background")
    domain, places, given_marks = read_domain(source, request)
    size, low = _size(request, domain), domain.bounds[0]
    marks = np.ones(len(places)) if given_marks is None else given_marks
    extent, round_axes = np.ptp(domain.bounds, axis=0) / size, 2 * (request.shape != "box")
    window, region = math.pi / 4 if round_axes else 1, domain.share * extent.prod()
    total = len(places) if rate is None else rate * region * size.prod()
    signs = options.SIGNS[request.tail("positive")]
    scan = PointScan(
        extent, round_axes, total * window / region, {s: Marks(s * marks) for s in signs}
    )
    doubt = _doubt(scan, domain, window / region, request)
    if total * request.draws(doubt) > MOST_SIMULATED:
        raise InputError(
            f"The simulations would draw {total * request.draws(doubt):.3g} points, and the limit "
            f"is {MOST_SIMULATED:g}. Check --background, or lower --draws."
        )
    request.on_the_cpu("points")

    def simulate(rng: np.random.Generator, _: int) -> Floats:
        drawn = marks if rate is None else rng.choice(marks, rng.poisson(total))
        return np.array([scan.strongest((domain.draw(rng, len(drawn)) - low) / size, drawn)])

    formula = functools.partial(
        moving_sum_tail,
        scan.expected,
        domain.share * float(np.prod(extent - 1)) / window,
        len(size),
        marks=marks,
        total=total if rate is None else math.inf,
        tail=request.resolved["tail"],
        rule=request.settings.p_rule,
    )
    null = request.null(doubt, formula, simulate, 1)
    every = scan.distinct((places - low) / size, marks)
    best = next(every)
    significant = itertools.takewhile(
        lambda one: abs(one.stat) >= null.threshold, itertools.chain([best], every)
    )
    found = request.listed(significant, MOST_LISTED)
    request.warnings += _repeats(places)
    request.noise |= {"model": "points", "estimated": rate is None, "points": len(places)}
    request.noise |= {"expected": scan.expected, "mark_mean": marks.mean()}
    request.search |= {"field": "root 2 LLR", "size": size, "volume": region * size.prod()}
    request.resolved |= {"size": size, "noise": "poisson"}
    grid = window_grid(domain, size)
    columns = cluster_columns(found, scan, grid, null, window * size.prod(), float(marks.mean()))
    restore_angles(columns, domain)
    request.display.keep_points(((places - low) / size - 0.5)[:, ::-1])
    return request.result(grid, null, abs(best.stat), columns)


def _size(request: Request, domain: Domain) -> Floats:
    extent, shape = np.ptp(domain.bounds, axis=0), request.shape
    values = () if request.size is None or request.size[0] != request.size[1] else request.size[0]
    if len(values) not in {"box": (1, len(extent)), "disc": (1,), "cylinder": (2,)}[shape]:
        raise InputError(
            f"Points are searched with one size of window: give {_EXAMPLES[shape]}. To search a "
            "range of widths, use gpuscan events."
        )
    size = per_axis((values[0], *values) if shape == "cylinder" else values, len(extent), "--size")
    if np.any(size > extent) or np.any(size * MOST_WINDOWS_ACROSS < extent):
        raise InputError(
            f"The window is {' x '.join(f'{side:g}' for side in size)} and the region "
            f"{' x '.join(f'{side:g}' for side in extent)}. It must fit, and span at least "
            f"{1 / MOST_WINDOWS_ACROSS:g} of each side. Change --size or --region."
        )
    return size


def _doubt(scan: PointScan, domain: Domain, share: float, request: Request) -> str | None:
    if not domain.is_box and any(law.mean < -0.5 * law.scale for law in scan.laws.values()):
        raise InputError(
            "An empty window outside the region would be the most extreme in this tail. Give a "
            "flat box as --region, or search the other --tail."
        )
    lacking = any(law.values[-1] <= 0 for law in scan.laws.values())
    if lacking and request.settings.inference == "ec":
        raise InputError("No formula covers a lack of points. Use --inference simulation.")
    return point_doubt(scan.expected, share, domain.share > 0.95, lacking)


def _repeats(places: Floats) -> list[str]:
    ordered = places[np.lexsort(places.T)]
    if not (repeats := np.count_nonzero((ordered[1:] == ordered[:-1]).all(axis=1))):
        return []
    return [
        f"{repeats:,} points repeat an earlier position, and each counts as a point of its own. "
        "If they are the same event, or were rounded to about the window's size, sums are too high."
    ]
