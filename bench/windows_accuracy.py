"""The window scans' formulas against simulation, near p = 0.05 and p = 0.01.

Each figure is the formula's p over the simulated p, at a height that occurred. Below 1 the formula
is too optimistic. The cells lie at the limits of the range in which it is the default, and the last
few beyond them.
"""

import argparse
import fnmatch
import functools
import math
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bench.common import print_header, print_row
from gpuscan import theory
from gpuscan.arrays import Floats
from gpuscan.backends.cpu import CpuBackend
from gpuscan.engine.inputs import ImageReader
from gpuscan.engine.windows import box_search, strongest_boxes
from gpuscan.inference.windows import box_caveat, point_caveat
from gpuscan.models.windows import PixelModel
from gpuscan.options import Options
from gpuscan.search.windows.point_scan import PointScan
from gpuscan.theory.chan import Marks
from gpuscan.theory.siegmund_yakir import box_positions

_BATCH = 100


class Case(NamedTuple):
    description: str
    tail: theory.Tail
    maxima: Callable[[np.random.Generator, int], Floats]
    caveat: str | None


def boxes(
    shape, low, high, law="gaussian", mean=1.0, *, fit=False, channels=1, ball=False, sign=1
) -> Case:
    """`fit` estimates the baseline, and a Gaussian standard deviation, in each draw."""
    lows, highs, mask = (low,) * len(shape), (high,) * len(shape), None
    if ball:
        mask = (
            sum((axis / n * 2 - 1) ** 2 for axis, n in zip(np.indices(shape), shape, strict=True))
            < 1
        )
    given = {"noise": law, "tail": {1: None, -1: "negative"}[sign]}
    values = np.random.default_rng(0).standard_normal((channels, *shape))
    if law != "gaussian":
        values = np.floor(np.arange(1, values.size + 1) * mean) - np.floor(
            np.arange(values.size) * mean
        )
        values = values.reshape(1, *shape)
    if not fit:
        given |= {"background": 0, "noise_sd": 1} if law == "gaussian" else {"background": mean}
    reader = ImageReader(
        Options.of("windows", given | {"mask": mask, "also": list(values[1:]) or None})
    )
    noise = PixelModel(reader.read(values[0]), reader.options)
    search, region = box_search(noise, lows, highs), noise.region.searched if ball else shape
    options = {"tails": 1 if search.sign else 2, "channels": channels, "unknown_baseline": fit}
    data = (
        law.title() + f" {mean:g}" * (law != "gaussian") + f", {channels} channels" * (channels > 1)
    )
    where = "disc in " * ball + " × ".join(map(str, shape))
    return Case(
        f"{data}{', estimated' * fit}{', deficits' * (sign < 0)}; {where}; sides {low}"
        + f" to {high}" * (high > low),
        theory.rectangle_tail(region, lows, highs, ends=True, **options),
        lambda rng, count: strongest_boxes(CpuBackend(1), noise.draw(rng, count), search),
        box_caveat(noise, lows, highs, box_positions(region, lows, highs)),
    )


def points(shape, ndim, expected, share, kind="unit") -> Case:
    """The number of points is fixed, as when the rate is estimated."""
    round_axes, count = 2 * (shape != "box"), round(expected / share)
    volume = math.pi / 4 if round_axes else 1
    extent = np.full(ndim, (volume / share) ** (1 / ndim))
    source = np.random.default_rng(0)
    marks = {
        "unit": np.ones,
        "normal": source.standard_normal,
        "exponential": source.standard_exponential,
    }[kind](count)
    law, scan = Marks(marks), PointScan(extent, round_axes, expected, {1: Marks(marks)})
    tail = theory.moving_sum_tail(
        expected, np.prod(extent - 1) / volume, ndim, marks=marks, total=count
    )
    # Sums far below those of interest need not be found.
    floor = expected * law.moment(law.tilt_for_height(tail.threshold(0.3), expected), 1) - law.span

    def maxima(rng: np.random.Generator, draws: int) -> Floats:
        return np.array(
            [scan.strongest(rng.random((count, ndim)) * extent, marks, floor) for _ in range(draws)]
        )

    description = f"{shape} in {ndim}-D; {kind} marks; {expected} points and {share:.0%} a window"
    return Case(description, tail, maxima, point_caveat(expected, share, True, False))


def _case(make: Callable[..., Case], *arguments, **options) -> Callable[[], Case]:
    return functools.partial(make, *arguments, **options)


CASES = {
    "interval": _case(boxes, (1000,), 1, 64, fit=True),
    "rectangle": _case(boxes, (32, 32), 1, 16, fit=True),
    "rectangle-narrow": _case(boxes, (32, 32), 8, 10),
    "rectangle-large": _case(boxes, (48, 48), 12, 32, fit=True),
    "rectangle-fixed": _case(boxes, (64, 64), 16, 16),
    "rectangle-masked": _case(boxes, (40, 40), 2, 12, fit=True, ball=True),
    "box": _case(boxes, (12, 12, 12), 1, 5),
    "box-narrow": _case(boxes, (16, 16, 16), 4, 6),
    "channels": _case(boxes, (32, 32), 1, 12, channels=4),
    "poisson": _case(boxes, (40, 40), 8, 16, "poisson", 1.0, fit=True),
    "poisson-deficit": _case(boxes, (32, 32), 4, 12, "poisson", 4.0, sign=-1),
    "poisson-fixed": _case(boxes, (64, 64), 8, 8, "poisson", 4.0, sign=-1),
    "poisson-box": _case(boxes, (16, 16, 16), 4, 6, "poisson", 1.0),
    "bernoulli": _case(boxes, (64, 64), 16, 20, "bernoulli", 0.5, fit=True),
    "bernoulli-fixed": _case(boxes, (128, 128), 32, 32, "bernoulli", 0.5),
    "bernoulli-box": _case(boxes, (32, 32, 32), 9, 10, "bernoulli", 0.1),
    "points-interval": _case(points, "box", 1, 5, 0.02),
    "points-box": _case(points, "box", 2, 5, 0.02),
    "points-box-dense": _case(points, "box", 2, 40, 0.02),
    "points-box-normal": _case(points, "box", 2, 5, 0.02, "normal"),
    "points-disc": _case(points, "disc", 2, 5, 0.01),
    "points-disc-skewed": _case(points, "disc", 2, 5, 0.02, "exponential"),
    "points-cylinder": _case(points, "cylinder", 3, 5, 0.02),
    "points-cylinder-normal": _case(points, "cylinder", 3, 5, 0.02, "normal"),
    "beyond-sparse": _case(boxes, (32, 32), 1, 12, "poisson", 0.1),
    "beyond-bernoulli": _case(boxes, (64, 64), 8, 8, "bernoulli", 0.5),
}


def ratio_text(tail: theory.Tail, maxima: Floats, p: float) -> str:
    heights, counts = np.unique(maxima.round(5), return_counts=True)
    reaching = counts[::-1].cumsum()[::-1]
    at = np.abs(np.log(reaching / len(maxima) / p)).argmin()
    ratio = tail.p_value(heights[at]) * len(maxima) / reaching[at]
    return f"{ratio:.2f} ± {ratio / math.sqrt(reaching[at]):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", default=["*"], help="names or patterns")
    parser.add_argument("--draws", type=int, default=4000)
    args = parser.parse_args()
    print_header("cell", "null data and windows", "default", "near 0.05", "near 0.01")
    for name, make in CASES.items():
        if any(fnmatch.fnmatch(name, pattern) for pattern in args.cells):
            case, rng = make(), np.random.default_rng(zlib.crc32(name.encode()))
            maxima = np.concatenate([case.maxima(rng, _BATCH) for _ in range(args.draws // _BATCH)])
            ratios = (ratio_text(case.tail, maxima, p) for p in (0.05, 0.01))
            print_row(name, case.description, "simulation" if case.caveat else "formula", *ratios)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
