"""The pipeline with boxes, lines or a window over points in place of the scale search."""

import functools
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, takewhile
from typing import Any

import numpy as np

from gpuscan.arrays import Floats
from gpuscan.backends.box_search import BoxSearch
from gpuscan.backends.cpu.threads import available_cores
from gpuscan.backends.protocol import Backend
from gpuscan.backends.selection import Work
from gpuscan.domains.lattice import Region
from gpuscan.engine.inputs import ImageReader
from gpuscan.engine.pipeline import Findings, Pipeline, display_of, sweeps_of
from gpuscan.engine.points import read_pattern
from gpuscan.errors import InputError
from gpuscan.image import per_axis
from gpuscan.inference import windows
from gpuscan.inference.null import Inference, Null
from gpuscan.inference.windows import simulated_windows, window_draws, window_inference
from gpuscan.io.point_table import is_table
from gpuscan.measure.windows import (
    box_columns,
    box_maps,
    cluster_columns,
    day_columns,
    line_columns,
    line_maps,
    risk_columns,
)
from gpuscan.models.base import ImageData, NoiseModel
from gpuscan.models.windows import MarkedPointModel, PixelModel, PlaceModel
from gpuscan.options import FWHM_PER_SIGMA, Options, WidthRange, label
from gpuscan.result.record import Details, Record, plain
from gpuscan.search.windows.box_scan import BoxScan
from gpuscan.search.windows.line_scan import LineGrid, angle_count, distinct_lines, strip_template
from gpuscan.search.windows.place_scan import PlaceScan
from gpuscan.search.windows.point_scan import PointScan
from gpuscan.theory.chan import Marks, moving_sum_tail
from gpuscan.theory.fields import Tail
from gpuscan.theory.nardi_siegmund_yakir import ScoreField
from gpuscan.theory.siegmund_yakir import box_positions, rectangle_tail

# Past these limits a search or its simulations would take hours, and is refused at once.
_MOST_SIZES, _MOST_WINDOWS, _MOST_VISITS = 1e6, 1e11, 3e10
_MOST_SIMULATED, _MOST_POINTS, _MOST_ADDITIONS = 1e13, 1e10, 3e12
# For one, two and three axes; each gives some hundreds to a thousand sizes.
_DEFAULT_LONGEST = (1024, 32, 8)
# The FWHM in pixels: the narrowest for which the formula has room to spare.
_DEFAULT_LINE = 3.0
# One CPU thread's time for one box, as measured.
_BOX_SECONDS = 3e-9
Sides = tuple[int, ...]


def search_windows(source: Any, options: Options) -> Record:
    if options.background == "local":
        raise InputError("A window scan has no local background; give auto, a number or an image.")
    if options.shape == "line" and is_table(source):
        raise InputError("--shape line searches an image, not a table. Bin the points first.")
    of_table = options.columns, options.region, options.mark, options.count
    of_points = any(value is not None for value in of_table)
    if options.shape == "line" or (options.shape == "box" and not (of_points or is_table(source))):
        options.refuse(f"--shape {options.shape}")
        options.refuse("an image")
        reader, plan = ImageReader(options), _Lines if options.shape == "line" else _Boxes
        work = _no_work if options.shape == "line" else partial(_box_work, options)
        record = Pipeline("windows", options, reader.read, PixelModel, plan, work).one(source)
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else None
        given = {"image": name, "also": [*map(label, reader.also)], "mask": options.mask}
        record.options |= plain(given | vars(reader.pick))
        return record
    options.refuse("a table of points")
    if options.noise not in (None, "poisson") or "background" in options.sources:
        raise InputError(
            "Points are compared with a uniform Poisson process: leave out --noise, and give "
            "--background as one rate. For a density image or controls, use gpuscan events."
        )
    read = partial(read_pattern, options=options)
    if options.count is not None:
        return Pipeline("windows", options, read, PlaceModel, _AtPlaces, _no_work).one(source)
    pipeline = Pipeline("windows", options, read, MarkedPointModel, _MovingWindow, _no_work)
    return pipeline.one(source)


def _no_work(data: Any) -> Work:
    """Only boxes have kernels."""
    return Work(0)


def _box_work(options: Options, data: ImageData) -> Work:
    shape = [length for length in data.image.grid.shape if length > 1]
    longest = _DEFAULT_LONGEST[len(shape) - 1] if options.size is None else max(options.size[1])
    shortest = 1 if options.size is None else min(options.size[0])
    sizes = math.prod(max(min(longest, length) - shortest + 1, 1) for length in shape)
    return Work(_BOX_SECONDS * sizes * math.prod(shape) * sweeps_of(options))


class _Windows(ABC):
    """What the three searches share. Each is planned for one data set."""

    frames_at_once = 1
    most_listed = 1000
    inference: Inference

    def __init__(self, model: Any, backend: Backend) -> None:
        options, self._backend = model.options, backend
        self._search: dict[str, Any] = {"shape": options.shape}
        self._options = {"shape": options.shape, "background": options.background}
        if isinstance(model, PixelModel):
            self._search |= {"voxels": model.region.voxels, "axes": model.region.axes}
        self._plan(model, options)

    def serves(self, model: Any) -> bool:
        return False

    def _on_the_cpu(self, subject: str) -> None:
        if self._backend.name != "cpu":
            self._options["backend"] = "cpu"
            self._search["backend_reason"] = f"{subject} have no GPU kernels"

    @abstractmethod
    def _plan(self, model: Any, options: Options) -> None:
        """Check the work, and make the `inference`."""

    @abstractmethod
    def _windows(self, model: Any, null: Null) -> tuple[float, Iterable[Any]]:
        """Return the greatest height, and the significant windows that do not overlap."""

    @abstractmethod
    def _measured(self, model: Any, found: list[Any], null: Null) -> tuple[dict[str, Any], Any]:
        """Return the columns, and a function that makes the maps."""

    def run(self, frames: Sequence[Any]) -> Iterable[tuple[float, Any]]:
        return [self._windows(model, self.inference.null()) for model in frames]

    def measure(self, model: NoiseModel, maxima: Any, null: Null) -> Findings:
        found, warnings = list(islice(maxima, self.most_listed + 1)), []
        if len(found) > self.most_listed:
            warnings.append(
                f"More than {self.most_listed:,} windows are significant, and only that many are "
                "listed. Check that the baseline and the noise model suit the data."
            )
        found = sorted(found[: self.most_listed], key=lambda window: -abs(window.stat))
        columns, maps = self._measured(model, found, null)
        model.restore_coordinates(columns)
        # The flags end the released columns, and newer ones follow.
        for name in ("flags", "relative_risk", "first_day", "last_day"):
            if name in columns:
                columns[name] = columns.pop(name)
        shown = display_of(model)
        return Findings(
            columns, self._search, self._options, warnings, shown, lambda: Details(maps(), None)
        )


def _significant(every: Iterator[Any], null: Null) -> tuple[float, Iterable[Any]]:
    """`every` yields windows from the strongest down."""
    best = next(every)
    passing = takewhile(lambda one: abs(one.stat) >= null.threshold, chain([best], every))
    return abs(best.stat), passing


class _Boxes(_Windows):
    """Intervals, rectangles and boxes of unknown size: Siegmund & Yakir (2000)."""

    def _plan(self, model: PixelModel, options: Options) -> None:
        region = model.region
        if model.channels > 1 and options.tail not in (None, "both"):
            raise InputError("Several channels are searched in every direction; leave out --tail.")
        (low, high) = _sides(options.size, region)
        where = region.shape if region.mask is None else region.mask
        positions = box_positions(where, low, high)
        caveat = windows.box_caveat(model, low, high, positions)
        if not positions.any():
            raise InputError(
                "No window lies wholly inside the mask. Lower --size, or fill its holes."
            )
        if (scored := positions.sum() * window_draws(options, caveat)) > _MOST_SIMULATED:
            raise InputError(
                f"The simulations would score {scored:.3g} windows, and the limit is "
                f"{_MOST_SIMULATED:g}. Narrow --size, lower --draws, or pass --inference formula."
            )
        if unfit := positions.size - np.count_nonzero(positions):
            model.warnings.append(
                f"{unfit:,} of the {positions.size:,} sizes fit nowhere wholly inside the mask."
            )
        self._boxes = boxes = box_search(model, low, high)
        formula = partial(
            rectangle_tail,
            *(where, low, high),
            tails=1 if boxes.sign else 2,
            channels=model.channels,
            unknown_baseline=model.mean_estimated,
            ends=True,
            rule=options.p_rule,
        )
        self.inference = window_inference(
            options,
            caveat,
            formula,
            lambda rng, count: strongest_boxes(self._backend, model.draw(rng, count), boxes),
            max(1, (1 << 19) // model.excess.size),
        )
        self._search |= {"field": "root 2 LLR", "windows": int(positions.sum())}
        self._search["formula_doubt"] = caveat
        self._search["size"] = self._options["size"] = [low, high]

    def _windows(self, model: PixelModel, null: Null) -> tuple[float, Iterable[Any]]:
        scan = BoxScan(self._backend, model.excess, self._boxes, null.threshold)
        return scan.strongest, scan.distinct()

    def _measured(self, model: Any, found: list[Any], null: Null) -> tuple[dict[str, Any], Any]:
        maps = partial(box_maps, found, model, self._boxes, self._backend)
        return box_columns(found, model, self._boxes, null), maps


def box_search(model: PixelModel, low: Sides, high: Sides) -> BoxSearch:
    total = float(model.mean * model.region.voxels) if model.mean_estimated else math.inf
    excluded = None if model.region.mask is None else ~model.region.mask
    sign = 1 if model.channels > 1 else sum(model.signs)
    return BoxSearch(low, high, model.law, sign, model.mean, total, excluded)


def strongest_boxes(backend: Backend, excess: Floats, search: BoxSearch) -> Floats:
    scores, _ = backend.best_boxes(excess, search, math.inf)
    return np.abs(scores).reshape(len(scores), -1).max(axis=1).astype(np.float64)


def _sides(size: WidthRange | None, region: Region) -> tuple[Sides, Sides]:
    shape = np.array(region.shape)
    if size is None:
        longest = np.clip(shape // 2, 1, _DEFAULT_LONGEST[len(shape) - 1])
        return (1,) * len(shape), tuple(longest.tolist())
    ndim, axes = len(region.grid.shape), list(region.axes)
    low, high = (per_axis(end, ndim, "--size")[axes] for end in size)
    if np.any(low % 1) or np.any(high % 1) or np.any(low > high):
        raise InputError("--size counts whole voxels, the smaller end first, as in --size 2:16.")
    if np.any(high > shape):
        most = np.minimum(per_axis(size[1], ndim, "--size"), [s.stop - s.start for s in region.box])
        raise InputError(
            f"--size reaches {' x '.join(f'{side:g}' for side in high)} voxels, but the region is "
            f"{' x '.join(map(str, shape))}. Lower it, as in --size "
            f"1:{','.join(f'{side:.0f}' for side in most)}."
        )
    sizes = np.prod(high - low + 1)
    count = np.prod((high - low + 1) * (shape + 1 - (low + high) / 2))
    if sizes > _MOST_SIZES or count > _MOST_WINDOWS:
        raise InputError(
            f"The search has {sizes:.3g} sizes and {count:.3g} windows; the limits are "
            f"{_MOST_SIZES:g} and {_MOST_WINDOWS:g}. Narrow --size, or bin or crop the image."
        )
    return tuple(low.astype(int).tolist()), tuple(high.astype(int).tolist())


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
        template = functools.partial(strip_template, self.grid)
        return ScoreField(template, [(0, math.pi), (0, 1)], closed=[0])

    def _tail(self, law: str, mean: float, tail: str, rule: str) -> Tail:
        return self._field.tail(law, mean, tail=tail, rule=rule)


# The frames of a series share a plan.
plan_lines = functools.lru_cache(1)(LinePlan)


class _Lines(_Windows):
    """Straight lines across a 2-D image: Nardi, Siegmund & Yakir (2008)."""

    most_listed = 50

    def _plan(self, model: PixelModel, options: Options) -> None:
        region, width = model.region, _line_width(model, options.size)
        self._on_the_cpu("lines")
        visits = region.voxels * angle_count(region.shape, width / FWHM_PER_SIGMA)
        caveat = windows.line_caveat(
            model, width, min(min(region.shape), math.sqrt(region.voxels)) / 2
        )
        if visits > _MOST_VISITS or visits * window_draws(options, caveat) > _MOST_SIMULATED:
            raise InputError(
                f"The search visits {visits:.3g} pixels over all its angles; the limit is "
                f"{_MOST_VISITS:g}, or {_MOST_SIMULATED:g} over all draws. Raise --size, bin or "
                "crop the image, or lower --draws."
            )
        bits, threads = np.packbits(region.searched).tobytes(), options.threads or available_cores()
        plan = plan_lines(region.shape, bits, width, model.mean_estimated, threads)
        self._lines = lines = plan.grid
        self.inference = window_inference(
            options,
            caveat,
            lambda: plan.tail(model.law, float(model.mean), model.tail, options.p_rule),
            lambda rng, n: lines.strongest(
                model.standardised(model.draw(rng, n)), sum(model.signs)
            ),
            min(max(1, (1 << 22) // model.excess.size), 32),
        )
        self._search |= {"field": "z", "angles": len(lines.angles), "shortest": lines.shortest}
        self._search |= {"formula_doubt": caveat, "size": width}
        self._options["size"] = width

    def _windows(self, model: PixelModel, null: Null) -> tuple[float, Iterable[Any]]:
        values = model.standardised(model.excess[None])[0]
        lines = distinct_lines(self._lines, values, sum(model.signs), null.refined)
        return _significant(lines, null)

    def _measured(self, model: Any, found: list[Any], null: Null) -> tuple[dict[str, Any], Any]:
        maps = partial(line_maps, found, model, self._lines)
        return line_columns(found, model, self._lines, null), maps


def _line_width(model: PixelModel, size: WidthRange | None) -> float:
    shape = model.region.shape
    if len(shape) != 2:
        raise InputError(
            f"--shape line needs a 2-D image, but the region has shape {shape}. Choose one plane, "
            "with --frame or --mask."
        )
    if np.ndim(model.mean):
        raise InputError("For counts, --shape line takes one number as --background, not a file.")
    width, *others = {_DEFAULT_LINE} if size is None else {*size[0], *size[1]}
    if others or not 1 <= width <= min(shape) / 2:
        raise InputError(
            "For --shape line, --size is one width (the FWHM across the line), from 1 pixel to "
            f"half the region's shorter side, which is {min(shape)}. The default is 3."
        )
    return width


class _MovingWindow(_Windows):
    """A window of fixed size, moved over marked points: Chan (2009)."""

    def _plan(self, model: MarkedPointModel, options: Options) -> None:
        domain, marks, round_axes = model.domain, model.marks, 2 * (options.shape != "box")
        window = math.pi / 4 if round_axes else 1
        laws = {sign: Marks(sign * marks) for sign in model.signs}
        expected = model.total * window / model.volume
        self._scan = scan = PointScan(model.extent, round_axes, expected, laws)
        if not domain.is_box and any(law.mean < -0.5 * law.scale for law in laws.values()):
            raise InputError(
                "An empty window outside the region would be the most extreme in this tail. Give a "
                "flat box as --region, or search the other --tail."
            )
        lacking = any(law.values[-1] <= 0 for law in laws.values())
        if lacking and options.inference in ("ec", "formula"):
            raise InputError("No formula covers a lack of points. Use --inference simulation.")
        caveat = windows.point_caveat(
            scan.expected, window / model.volume, domain.share > 0.95, lacking
        )
        if (drawn := model.total * window_draws(options, caveat)) > _MOST_POINTS:
            raise InputError(
                f"The simulations would draw {drawn:.3g} points, and the limit is "
                f"{_MOST_POINTS:g}. Check --background, or lower --draws."
            )
        self._on_the_cpu("points")
        room = domain.share * float(np.prod(model.extent - 1)) / window
        formula = partial(
            moving_sum_tail,
            *(scan.expected, room, len(model.size)),
            marks=marks,
            total=model.total if model.estimated else math.inf,
            tail=model.tail,
            rule=options.p_rule,
        )
        self.inference = window_inference(
            options, caveat, formula, lambda rng, _: np.array([scan.strongest(*model.draw(rng))]), 1
        )
        model.noise["expected"] = scan.expected
        self._search |= {"field": "root 2 LLR", "size": model.size, "formula_doubt": caveat}
        self._search["volume"] = model.volume * model.size.prod()

    def _windows(self, model: MarkedPointModel, null: Null) -> tuple[float, Iterable[Any]]:
        return _significant(self._scan.distinct(model.places, model.marks), null)

    def _measured(self, model: Any, found: list[Any], null: Null) -> tuple[dict[str, Any], Any]:
        columns = cluster_columns(found, model, self._scan.round_axes, null)
        return columns | day_columns(found, model), dict


class _AtPlaces(_Windows):
    """A window of fixed size, centred on each place of a table of counts: Kulldorff (1997)."""

    def _plan(self, model: PlaceModel, options: Options) -> None:
        if options.inference in ("ec", "formula"):
            raise InputError("Counts by place are tested by simulation. Leave out --inference.")
        options, counted = options.but(inference="simulation"), model.counted
        self._round_axes, times = (
            2 * (options.shape != "box"),
            counted.times if model.timed else None,
        )
        self._scan = scan = PlaceScan(
            counted.places, times, counted.expected, self._round_axes, model.signs
        )
        if (work := scan.work * (draws := window_draws(options, None))) > _MOST_ADDITIONS:
            raise InputError(
                f"The {draws:,} simulations would take {work:.3g} steps, and the limit is "
                f"{_MOST_ADDITIONS:g}. Lower --size or --draws, or round the places or the times."
            )
        self._on_the_cpu("points")
        self.inference = simulated_windows(
            options, draws, lambda rng, _: np.array([scan.strongest(counted.draw(rng))]), 1
        )
        self._search |= {"field": "root 2 LLR", "size": model.size, "formula_doubt": None}

    def _windows(self, model: PlaceModel, null: Null) -> tuple[float, Iterable[Any]]:
        return _significant(self._scan.distinct(model.counted.counts), null)

    def _measured(self, model: Any, found: list[Any], null: Null) -> tuple[dict[str, Any], Any]:
        columns = cluster_columns(found, model, self._round_axes, null)
        return columns | risk_columns(found, model.counted.total) | day_columns(found, model), dict
