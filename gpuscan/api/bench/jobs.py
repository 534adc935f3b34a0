"""The scans that are timed, on simulated images with known signals."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gpuscan.api.result import Result
from gpuscan.api.scan import scan
from gpuscan.arrays import Array, Floats
from gpuscan.backends.protocol import Backend
from gpuscan.backends.selection import imposed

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


class Job(NamedTuple):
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


def make_job(kind: str, shape: tuple[int, ...]) -> Job:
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
        return Job(kind, counts, options | {"noise": "poisson"}, centres)
    image = signal + rng.standard_normal(shape, np.float32)
    if kind == "local background":
        return Job(kind, image + 100, options | {"background": "local"}, centres)
    if kind == "masked":
        options["mask"] = _squared_distance(shape, (sides - 1) / 2, sides / 2) < 1
    return Job(kind, image, options | {"noise_sd": 1, "noise_fwhm": 0}, centres)
