"""The matched kernel on real noise: the least signal found, its surround, widths, and time.

The noise is a real study less its mean, with random signs. One signal stands at a random place,
and its height is in standard deviations of the images there.
"""

import argparse
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import nibabel
import numpy as np
from scipy import ndimage, special, stats
from threadpoolctl import threadpool_limits

import gpuscan
from bench.common import (
    FWHM_PER_SIGMA,
    best_seconds,
    bump,
    print_header,
    print_row,
    real_noise,
    real_study,
    smooth_noise,
)

STUDIES, WIDTHS = ("wager", "words"), (15, 22, 33, 48)
SHARED = {"threads": 1, "backend": "cpu", "quiet": True, "draws": 200}
ONE_WIDTH = {"scales": 1}
METHODS = {
    "one width": ONE_WIDTH,
    "Gaussian scales": {"kernel": "gaussian"},
    "matched": {"kernel": "matched"},
    "cluster mass": ONE_WIDTH | {"statistic": "cluster"},
    "combined": {"statistic": "combined"},
    "TFCE": ONE_WIDTH | {"statistic": "tfce", "draws": 100},
}
# The spread of the log of the least height found, and the step in it after each run.
_SPREAD, _STEP = 0.2, 0.12


class Planted:
    def __init__(self, name: str, fwhm: float, rng: np.random.Generator) -> None:
        self.noise, self.mask = real_noise(name, rng), real_study(name)[1]
        inside, self.spacing = self.mask.get_fdata() > 0, np.array(self.mask.header.get_zooms())
        self.centre = rng.choice(np.argwhere(ndimage.binary_erosion(inside, iterations=2)))
        self.shape = bump(inside.shape, self.centre, fwhm / FWHM_PER_SIGMA / self.spacing) * inside
        self.sd, self.seed = self.noise[:, *self.centre].std(), int(rng.integers(2**31))

    def search(self, height: float, **options: Any) -> gpuscan.Result:
        images = self.noise + np.float32(height * self.sd * self.shape)
        return gpuscan.group(images, mask=self.mask, seed=self.seed, **SHARED | options)

    def distances(self, result: gpuscan.Result) -> np.ndarray:
        offsets = np.column_stack([result.peaks[axis] for axis in "ijk"]) - self.centre
        return np.linalg.norm(offsets * self.spacing, axis=1)


def _median_height(logs: list[float], found: list[bool]) -> float:
    """Return the height found half the time, by maximum likelihood of a probit curve."""
    grid, signs = np.linspace(-2.5, 2, 900), np.where(found, 1, -1)
    likelihood = special.log_ndtr(signs * (np.array(logs) - grid[:, None]) / _SPREAD).sum(axis=1)
    return float(np.exp(grid[likelihood.argmax()]))


def power(runs: int) -> None:
    """A run is a success if a voxel above half the signal's height is significant, in one tail."""
    print_header("study", "signal (mm)", *METHODS)
    for name in STUDIES:
        rows, rng = [], np.random.default_rng(0)
        starts = dict.fromkeys(METHODS, np.log(4.3 / len(real_study(name)[0]) ** 0.5))
        for fwhm in WIDTHS:
            trials: dict[str, tuple[list, list]] = {method: ([], []) for method in METHODS}
            for run in range(runs):
                signal = Planted(name, fwhm, rng)
                for method, (logs, found) in trials.items():
                    result = signal.search(
                        np.exp(starts[method]), tail="positive", **METHODS[method]
                    )
                    logs.append(starts[method])
                    found.append(
                        result.p_value <= 0.05
                        and result.maps["significant"][signal.shape >= 0.5].any()
                    )
                    starts[method] += _STEP * (1 + (run < 3)) * (-1 if found[-1] else 1)
            rows.append([_median_height(*one) for one in trials.values()])
            print_row(name, fwhm, *(f"{one:.2f}" for one in rows[-1]))
        means = stats.gmean(rows)
        print_row(name, "over one width's", *(f"{one:.2f}" for one in means / means[0]))


def _strong(name: str, fwhm: float, runs: int) -> Iterator[tuple[float, ...]]:
    rng, height = np.random.default_rng(round(fwhm)), 14 / len(real_study(name)[0]) ** 0.5
    for _ in range(runs):
        signal = Planted(name, fwhm, rng)
        result = signal.search(height)
        distances = signal.distances(result)
        z = stats.norm.isf(stats.t.sf(stats.ttest_1samp(signal.noise, 0)[0], len(signal.noise) - 1))
        z = np.nan_to_num(z) + 9 * signal.shape
        alone = gpuscan.scan(nibabel.Nifti1Image(z, signal.mask.affine), stat="z", threads=1)
        signal.shape = 1.0 * (signal.shape >= 0.5)
        far = np.any(signal.distances(signal.search(height)) > fwhm)
        measured = []
        for one in (result, alone):
            near = one.peaks[signal.distances(one) <= fwhm]
            first = near[0] if len(near) else dict.fromkeys(near.dtype.names, np.nan)
            measured += [
                first["fwhm"],
                first["fwhm_low"] <= fwhm <= first["fwhm_high"],
                len(near) == 1,
            ]
        yield np.any(distances > fwhm), far, *measured


def strong(runs: int) -> None:
    """The signal's t is about 14 in a group, and its z is 9 in a lone map."""
    measures = [
        f"{kind}: {what}" for kind in ("group", "map") for what in ("width", "covered", "one row")
    ]
    print_header("study", "signal (mm)", "a far peak", "the same, flat-topped", *measures)
    for name in STUDIES:
        for fwhm in WIDTHS:
            with np.errstate(invalid="ignore"):
                found = np.array([*_strong(name, fwhm, runs)], float).T
            cells = (
                f"{np.nanmedian(one):.1f}" if n in (2, 5) else f"{one.mean():.0%}"
                for n, one in enumerate(found)
            )
            print_row(name, fwhm, *cells)


def elsewhere(runs: int) -> None:
    """Power where the matched kernel has nothing to gain, both kernels on the same data."""
    shape, rng, mask = (40, 40), np.random.default_rng(2), real_study("words")[1]
    cases = {
        "white noise, Gaussian signal": lambda: (
            smooth_noise(rng, shape, 0, 20) + 0.2 * bump(shape, 20, 3),
            None,
        ),
        "white noise, uniform effect": lambda: (smooth_noise(rng, shape, 0, 20) + 0.04, None),
        "smooth noise, uniform effect": lambda: (smooth_noise(rng, shape, 3, 20) + 0.1, None),
        "real noise, uniform effect": lambda: (real_noise("words", rng) + level, mask),
    }
    inside = mask.get_fdata() > 0
    level = np.float32(0.4 * np.median(real_study("words")[0].std(axis=0)[inside]) * inside)
    print_header("data", "runs", "Gaussian scales", "matched")
    for name, make in cases.items():
        found = []
        for _ in range(runs // (8 if "real" in name else 1)):
            images, region = make()
            search = partial(gpuscan.group, images, mask=region, **SHARED)
            found.append([search(kernel=one).p_value <= 0.05 for one in ("gaussian", "matched")])
        print_row(name, len(found), *(f"{rate:.0%}" for rate in np.mean(found, axis=0)))


def speed(runs: int) -> None:
    print_header("study", "inference", "Gaussian scales (CPU s)", "matched (CPU s)", "ratio")
    for name in STUDIES:
        images, mask = real_study(name)
        for inference, draws in ("permutation", 5000), ("ec", None):
            how = SHARED | {"mask": mask, "inference": inference, "draws": draws}
            calls = (
                partial(gpuscan.group, images, kernel=one, **how) for one in ("gaussian", "matched")
            )
            plain, matched = (best_seconds(call, runs, time.process_time) for call in calls)
            print_row(name, inference, f"{plain:.2f}", f"{matched:.2f}", f"{matched / plain:.2f}")


def main() -> None:
    tables = {
        "power": (power, 30),
        "strong": (strong, 30),
        "elsewhere": (elsewhere, 400),
        "speed": (speed, 2),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables)
    parser.add_argument("--runs", type=int, help="for each row")
    args = parser.parse_args()
    with threadpool_limits(1):
        for name in [args.only] if args.only else tables:
            table, runs = tables[name]
            table(args.runs or runs)


if __name__ == "__main__":
    main()
