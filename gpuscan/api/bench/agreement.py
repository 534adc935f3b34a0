"""A wrong answer earns no time. Every comparison here is written so that NaN fails it."""

import numpy as np

from gpuscan.api.bench.jobs import Job
from gpuscan.api.result import Result
from gpuscan.arrays import Array, Floats

_HEIGHT = 1e-3
# Refinement stops short of the top, where a peak is flat, so places agree less than heights.
_PLACE = 0.05
_NEAR_VOXELS = 2.0


class MismatchError(RuntimeError):
    """A back end's result is wrong."""


def _columns(peaks: Array, *names: str) -> Floats:
    present = peaks.dtype.names or ()
    return np.column_stack([peaks[name] for name in names if name in present])


def _close(got: Floats | float, expected: Floats | float) -> Array:
    return np.isfinite(got) & np.isclose(got, expected, _HEIGHT, _HEIGHT)


def _has_peaks_of(result: Result, other: Result) -> bool:
    """Rounding may take a peak across the threshold, so one that only just passes is excused."""
    marginal = _close(np.abs(other.peaks["stat"]), other.threshold)
    places, wanted = (_columns(one.peaks, "i", "j", "k", "fwhm") for one in (result, other))
    return all(
        np.any(_close(result.peaks["stat"], stat) & (np.abs(places - place) <= _PLACE).all(axis=1))
        for stat, place in zip(other.peaks["stat"][~marginal], wanted[~marginal], strict=True)
    )


def _require(job: Job, result: Result, holds: bool | np.bool_, fault: str) -> None:
    if not holds:
        raise MismatchError(
            f"On the job '{job.name}', the {result.backend} back end {fault}, so no time is given. "
            "Please report this, with the output of `gpuscan info`."
        )


def check_signals(job: Job, result: Result) -> None:
    """Raise `MismatchError` unless the planted signals were found."""
    numbers = _columns(result.peaks, "stat", "fwhm", "i", "j", "k")
    finite = np.isfinite([result.stat_max, *numbers.ravel()]).all()
    _require(job, result, finite, "gives values that are not finite")
    distances = np.linalg.norm(numbers[:, None, 2:] - job.centres, axis=2)
    _require(job, result, (distances <= _NEAR_VOXELS).any(axis=0).all(), "misses a planted signal")


def check_agreement(job: Job, result: Result, cpu: Result) -> float:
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
