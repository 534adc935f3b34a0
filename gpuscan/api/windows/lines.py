"""Straight lines across a 2-D image: the search of Nardi, Siegmund & Yakir (2008)."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from gpuscan.api.result import Result
from gpuscan.api.windows.pixels import Pixels, read_pixels
from gpuscan.api.windows.request import SIGN, Request
from gpuscan.arrays import Array, Floats
from gpuscan.backends.cpu.threads import available_cores
from gpuscan.errors import InputError
from gpuscan.inference.null import Null
from gpuscan.inference.window_null import line_doubt
from gpuscan.models.window_noise import PixelNoise
from gpuscan.result.record import peak_columns
from gpuscan.scales import FWHM_PER_SIGMA
from gpuscan.search.windows import line_scan
from gpuscan.search.windows.line_scan import LineGrid, angle_count
from gpuscan.theory.nardi_siegmund_yakir import ScoreField
from gpuscan.theory.tails import Tail

DEFAULT_WIDTH = 3.0
MOST_VISITS, MOST_SIMULATED = 3e10, 1e13
MOST_LISTED = 50
_VOXELS_AT_ONCE = 1 << 22


class LinePlan:
    """All that depends only on the region and the width."""

    def __init__(
        self, shape: tuple[int, ...], bits: bytes, width: float, centred: bool, threads: int
    ) -> None:
        mask = np.unpackbits(np.frombuffer(bits, np.uint8), count=math.prod(shape)).reshape(shape)
        self.grid = LineGrid(mask.astype(bool), width / FWHM_PER_SIGMA, centred, threads)
        self.tail = functools.lru_cache(256)(self._tail)

    @functools.cached_property
    def _field(self) -> ScoreField:
        template = functools.partial(line_scan.strip_template, self.grid)
        return ScoreField(template, [(0, math.pi), (0, 1)], closed=[0])

    def _tail(self, law: str, mean: float, tail: str, rule: str) -> Tail:
        return self._field.tail(law, mean, tail=tail, rule=rule)


# The frames of a series share a plan.
plan_lines = functools.lru_cache(1)(LinePlan)


def standardised(noise: PixelNoise, excess: Floats) -> Floats:
    values = excess.reshape(len(excess), -1) if noise.mask is None else excess[:, 0, noise.mask]
    return values / np.sqrt(noise.variance)


def scan_lines(source: Any, request: Request) -> Result:
    request.refuse(["also"], "--shape line")
    pixels = read_pixels(source, request)
    region, noise, width = pixels.region, pixels.noise, _width(request, pixels)
    tail = request.tail("both" if noise.law == "gaussian" else "positive")
    request.on_the_cpu("lines")
    visits = region.voxels * angle_count(region.shape, width / FWHM_PER_SIGMA)
    doubt = line_doubt(noise, width, min(min(region.shape), math.sqrt(region.voxels)) / 2)
    if visits > MOST_VISITS or visits * request.draws(doubt) > MOST_SIMULATED:
        raise InputError(
            f"The search visits {visits:.3g} pixels over all its angles; the limit is "
            f"{MOST_VISITS:g}, or {MOST_SIMULATED:g} over all draws. Raise --size, bin or crop "
            "the image, or lower --draws."
        )
    bits, threads = (
        np.packbits(pixels.mask).tobytes(),
        request.settings.threads or available_cores(),
    )
    plan = plan_lines(region.shape, bits, width, noise.mean_estimated, threads)
    null = request.null(
        doubt,
        lambda: plan.tail(noise.law, float(noise.mean), tail, request.settings.p_rule),
        lambda rng, count: plan.grid.strongest(
            standardised(noise, noise.draw(rng, count)), SIGN[tail]
        ),
        min(max(1, _VOXELS_AT_ONCE // pixels.excess.size), 32),
    )
    values = standardised(noise, pixels.excess[None])[0]
    every = line_scan.distinct_lines(plan.grid, values, SIGN[tail], null.refined)
    best = next(every)
    significant = itertools.takewhile(
        lambda line: abs(line.stat) >= null.threshold, itertools.chain([best], every)
    )
    found = request.listed(significant, MOST_LISTED)
    request.search |= {
        "field": "z",
        "angles": len(plan.grid.angles),
        "shortest": plan.grid.shortest,
    }
    request.search["size"] = request.resolved["size"] = width
    columns = _columns(found, pixels, plan.grid, null, tail)
    maps = functools.partial(_maps, found, pixels, plan.grid, SIGN[tail])
    return request.result(region.grid, null, abs(best.stat), columns, maps)


def _width(request: Request, pixels: Pixels) -> float:
    shape = pixels.region.shape
    if len(shape) != 2:
        raise InputError(
            f"--shape line needs a 2-D image, but the region has shape {shape}. Choose one plane, "
            "with --frame or --mask."
        )
    if np.ndim(pixels.noise.mean):
        raise InputError("For counts, --shape line takes one number as --background, not a file.")
    width, *others = (
        {DEFAULT_WIDTH} if request.size is None else {*request.size[0], *request.size[1]}
    )
    if others or not 1 <= width <= min(shape) / 2:
        raise InputError(
            "For --shape line, --size is one width (the FWHM across the line), from 1 pixel to "
            f"half the region's shorter side, which is {min(shape)}. The default is 3."
        )
    return width


def _fwhm(grid: LineGrid, pixels: Pixels, angle: Floats) -> Floats:
    """Return the width in the image's units, which depends on the angle if pixels are oblong."""
    rows, columns = pixels.region.spacing
    return grid.sigma * FWHM_PER_SIGMA / np.hypot(np.sin(angle) / rows, np.cos(angle) / columns)


def _columns(
    found: list[line_scan.Line], pixels: Pixels, grid: LineGrid, null: Null, tail: str
) -> dict[str, Any]:
    region, noise = pixels.region, pixels.noise
    stat = np.array([line.stat for line in found])
    ends = np.reshape([line_scan.end_points(grid, line.place) for line in found], (-1, 2, 2))
    templates = [line_scan.line_template(grid, line.place) for line in found]

    def alone(one: line_scan.LineTemplate, height: float) -> Floats:
        field = ScoreField(lambda _: (one.theta, one.gradient[:0], one.repeats), [])
        return field.tail(noise.law, noise.mean, tail=tail, rule="ec").p_value(height)

    columns = peak_columns(
        region.grid,
        stat=stat,
        log_p=null.log_p(np.abs(stat)),
        p_unc=np.array(list(map(alone, templates, np.abs(stat)))),
        fwhm=_fwhm(grid, pixels, np.array([line.place[0] for line in found])),
        points=region.grid_points(ends.mean(axis=1)),
        amplitude=stat * pixels.scale * np.sqrt(noise.variance) / [one.norm for one in templates],
        flags={},
    )
    for number in (1, 2):
        indices = region.grid_points(ends[:, number - 1])
        for names, values in ("xyz", region.grid.world(indices)), ("ijk", indices):
            columns |= {f"{n}{number}": v for n, v in zip(names, values.T, strict=False)}
    columns["length"] = np.linalg.norm((ends[:, 1] - ends[:, 0]) * region.spacing, axis=1)
    return columns


def _maps(
    found: list[line_scan.Line], pixels: Pixels, grid: LineGrid, sign: int
) -> dict[str, Array]:
    values = standardised(pixels.noise, pixels.excess[None])[0]
    on_line, widths = np.zeros(len(values), np.uint8), np.zeros(len(values), np.float32)
    for line in reversed(found):
        near = np.abs(line_scan.distances(grid, line.place)) <= FWHM_PER_SIGMA / 2
        on_line[near], widths[near] = 1, _fwhm(grid, pixels, line.place[0])
    maps = {
        "stat_max": grid.through_pixels(values, sign),
        "fwhm_best": widths,
        "significant": on_line,
    }
    for name, inside in maps.items():
        box = np.zeros(pixels.region.shape, inside.dtype)
        box[pixels.mask] = inside
        maps[name] = pixels.region.expand(box)
    return maps
