"""`bench`: the same scans on every back end present. Agreement first, then time.

A wrong answer earns no time. Every comparison here is written so that NaN fails it.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gpuscan.answer import Answer
from gpuscan.api.result import Result
from gpuscan.api.searches import scan
from gpuscan.arrays import Array, Floats
from gpuscan.backends.cpu import CpuBackend
from gpuscan.backends.protocol import Backend
from gpuscan.backends.selection import imposed, select_backend
from gpuscan.errors import InputError
from gpuscan.options import Options, number_list
from gpuscan.progress import progress
from gpuscan.tools.info import info
from gpuscan.tools.timing import cpu_ceilings, gpu_ceilings, time_scan

KINDS = ("plain", "masked", "counts", "local background")
_BRAIN = (91, 109, 91)
USUAL = (
    ("plain", _BRAIN),
    ("masked", _BRAIN),
    ("plain", (2048, 2048)),
    ("counts", (1024, 1024)),
    ("local background", (1024, 1024)),
)
# Each signal's place, as a share of every side, its σ in voxels, and its matched statistic.
_SIGNALS = ((0.36, 1.8, 20.0), (0.64, 2.4, 16.0))
_LEAST_SIGMA, _MOST_SIGMA = 1.5, 8.0
_RATE = 20.0
# Room for float32 sums taken in another order, and a tenth of an error of 1%.
_HEIGHT_TOLERANCE = 1e-3
# Refinement stops short of the top, where a peak is flat, so places agree less than heights.
_PLACE_TOLERANCE = 0.05
# About a planted signal's σ; noise moves a peak so strong by far less.
_NEAR_VOXELS = 2.0
_LEAST_SIDE = 24
_LEAST_VOXELS, _MOST_VOXELS = 64, 1 << 27


class Workload(NamedTuple):
    """A scan that is timed, of a simulated image with known signals."""

    kind: str
    image: Array
    options: dict[str, Any]
    centres: Floats
    """(signals, axes) in voxels."""

    @property
    def name(self) -> str:
        return f"{self.kind}, {'x'.join(map(str, self.image.shape))}"

    def run(self, backend: Backend) -> Result:
        with imposed(backend):
            return scan(self.image, quiet=True, **self.options)


def _squared_distance(shape: tuple[int, ...], centre: Floats, units: Any) -> Floats:
    steps = np.broadcast_to(units, len(shape))
    lines = (((np.arange(n) - c) / h) ** 2 for n, c, h in zip(shape, centre, steps, strict=True))
    return functools.reduce(np.add.outer, (line.astype(np.float32) for line in lines))


def make_workload(kind: str, shape: tuple[int, ...]) -> Workload:
    """Return one of `KINDS`, with 8 scales in 3-D and otherwise 12."""
    rng, sides = np.random.default_rng(0), np.array(shape)
    centres = np.outer([place for place, _, _ in _SIGNALS], sides)
    signal = np.zeros(shape, np.float32)
    for centre, (_, sigma, statistic) in zip(centres, _SIGNALS, strict=True):
        height = statistic / (math.pi * sigma**2) ** (len(shape) / 4)
        signal += height * np.exp(-_squared_distance(shape, centre, sigma) / 2)
    options: dict[str, Any] = {
        "sigma": (_LEAST_SIGMA, min(_MOST_SIGMA, min(shape) / 8)),
        "scales": 8 if len(shape) == 3 else 12,
    }
    if kind == "counts":
        counts = rng.poisson(_RATE + math.sqrt(_RATE) * signal).astype(np.int32)
        return Workload(kind, counts, options | {"noise": "poisson"}, centres)
    image = signal + rng.standard_normal(shape, np.float32)
    if kind == "local background":
        return Workload(kind, image + 100, options | {"background": "local"}, centres)
    if kind == "masked":
        options["mask"] = _squared_distance(shape, (sides - 1) / 2, sides / 2) < 1
    return Workload(kind, image, options | {"noise_sd": 1, "noise_fwhm": 0}, centres)


class MismatchError(RuntimeError):
    """A back end's result is wrong."""


def _columns(peaks: Array, *names: str) -> Floats:
    present = peaks.dtype.names or ()
    return np.column_stack([peaks[name] for name in names if name in present])


def _close(got: Floats | float, expected: Floats | float) -> Array:
    return np.isfinite(got) & np.isclose(got, expected, _HEIGHT_TOLERANCE, _HEIGHT_TOLERANCE)


def _has_peaks_of(result: Result, other: Result) -> bool:
    """Rounding may take a peak across the threshold, so one that only just passes is excused."""
    marginal = _close(np.abs(other.peaks["stat"]), other.threshold)
    places, wanted = (_columns(one.peaks, "i", "j", "k", "fwhm") for one in (result, other))
    heights = result.peaks["stat"]
    return all(
        np.any(_close(heights, stat) & (np.abs(places - place) <= _PLACE_TOLERANCE).all(axis=1))
        for stat, place in zip(other.peaks["stat"][~marginal], wanted[~marginal], strict=True)
    )


def _require(job: Workload, result: Result, holds: bool | np.bool_, fault: str) -> None:
    if not holds:
        raise MismatchError(
            f"On the job '{job.name}', the {result.backend} back end {fault}, so no time is given. "
            "Please report this, with the output of `gpuscan info`."
        )


def check_signals(job: Workload, result: Result) -> None:
    """Raise `MismatchError` unless the planted signals were found."""
    numbers = _columns(result.peaks, "stat", "fwhm", "i", "j", "k")
    finite = np.isfinite([result.stat_max, *numbers.ravel()]).all()
    _require(job, result, finite, "gives values that are not finite")
    distances = np.linalg.norm(numbers[:, None, 2:] - job.centres, axis=2)
    _require(job, result, (distances <= _NEAR_VOXELS).any(axis=0).all(), "misses a planted signal")


def check_agreement(job: Workload, result: Result, cpu: Result) -> float:
    """Return the largest difference between the maps of the statistic, or raise `MismatchError`."""
    # Where the two tails tie, rounding decides the map's sign.
    got, expected = (np.abs(one.maps["stat_max"]) for one in (result, cpu))
    _require(job, result, _close(got, expected).all(), "differs from the CPU in its map")
    # The map skips NaN. At the lowest threshold, it makes a hole in a layer's excursion set.
    assert result.ec is not None and cpu.ec is not None
    same_holes = np.array_equal(result.ec.layer_observed[:, 0], cpu.ec.layer_observed[:, 0])
    _require(job, result, same_holes, "differs from the CPU in a layer")
    same_peaks = _has_peaks_of(result, cpu) and _has_peaks_of(cpu, result)
    _require(job, result, same_peaks, "differs from the CPU in its peaks")
    return float(np.abs(got - expected).max())


def bench(
    *,
    shape: Any = None,
    repeats: int = 3,
    backend: str = "auto",
    threads: int | None = None,
    quiet: bool = False,
) -> Answer:
    """Check that the back ends agree on some whole scans, and then time them.

    Parameters
    ----------
    shape
        The sides of the image, in voxels, for a plain scan and for one each with a mask, counts
        and a local background. By default, brain-sized volumes and large pictures.
    repeats
        The time is the shortest of so many scans, after a warm-up.
    backend
        ``"auto"`` adds the GPU if it works, ``"cuda"`` insists on it, and ``"cpu"`` leaves it out.
    threads
        CPU threads; by default one a core.
    quiet
        Show no progress bar.

    Returns
    -------
    Answer
        What `info` gives, and ``ceilings`` (each back end's measured rates), ``jobs`` (with a
        column of measurements for each back end) and ``no_gpu`` (why it has no column, or None).

    Raises
    ------
    InputError
        If an option cannot be used.
    RuntimeError
        If a back end misses a planted signal or differs from the CPU. Nothing is timed then.

    Examples
    --------
    >>> import gpuscan
    >>> answer = gpuscan.bench(shape=(64, 64), repeats=1, backend="cpu")
    >>> [job["kind"] for job in answer.jobs if job["cpu"]["seconds"] > 0]
    ['plain', 'masked', 'counts', 'local background']
    """
    options = Options.of("bench", {"repeats": repeats, "threads": threads, "backend": backend})
    repeats, chosen = options.repeats, select_backend(options.backend, threads)
    wanted = USUAL if shape is None else [(kind, _sides(shape)) for kind in KINDS]
    cpu = CpuBackend(threads)
    backends: dict[str, Backend] = {"cpu": cpu, chosen.backend.name: chosen.backend}
    with progress("Checking, then timing", 2 * len(wanted), quiet) as advance:
        rows = []
        for kind, sides in wanted:
            rows.append(_checked(make_workload(kind, sides), backends))
            advance(1)
        ceilings = {"cpu": cpu_ceilings(cpu.threads)}
        if "cuda" in backends:
            ceilings["cuda"] = gpu_ceilings()
        for row in rows:
            job = make_workload(row["kind"], tuple(row["shape"]))
            row |= {
                name: time_scan(job.run, job.image.size, one, ceilings[name], repeats)
                for name, one in backends.items()
            }
            row["gpu_speedup"] = row["cuda"] and row["cpu"]["seconds"] / row["cuda"]["seconds"]
            advance(1)
    no_gpu = None if "cuda" in backends else chosen.reason or "--backend cpu leaves it out."
    settings = {"threads": cpu.threads, "repeats": repeats}
    return Answer(info() | settings | {"ceilings": ceilings, "jobs": rows, "no_gpu": no_gpu})


def _sides(shape: Any) -> tuple[int, ...]:
    sides = number_list(shape, "--shape")
    whole = all(side.is_integer() and side >= _LEAST_SIDE for side in sides)
    if not whole or len(sides) > 3 or not _LEAST_VOXELS <= math.prod(sides) <= _MOST_VOXELS:
        raise InputError(
            f"--shape is {shape!r}; give one to three whole sides of at least {_LEAST_SIDE}, as in "
            f"512,512, with {_LEAST_VOXELS} to {_MOST_VOXELS:,} voxels."
        )
    return tuple(map(int, sides))


def _checked(job: Workload, backends: dict[str, Backend]) -> dict[str, Any]:
    """Return the start of a job's row, once its results have been found right."""
    results = {name: job.run(backend) for name, backend in backends.items()}
    for result in results.values():
        check_signals(job, result)
    gpu = results.get("cuda")
    return {
        "name": job.name,
        "kind": job.kind,
        "shape": list(job.image.shape),
        "scales": job.options["scales"],
        "largest_difference": None if gpu is None else check_agreement(job, gpu, results["cpu"]),
        "cpu": None,
        "cuda": None,
    }
