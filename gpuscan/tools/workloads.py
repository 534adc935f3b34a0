"""The jobs that `bench` times: simulated images with known signals."""

import functools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuscan.api.result import Result
from gpuscan.api.searches import group, scan
from gpuscan.arrays import Array, Floats
from gpuscan.backends.protocol import Backend
from gpuscan.backends.selection import imposed
from gpuscan.engine.images import ImagePipeline
from gpuscan.options import Options

KINDS = ("plain", "masked", "counts", "local background", "raw picture", "batch", "group")
IMAGES = {"batch": 32, "group": 30}
"""The other kinds have one."""
_DRAWS = 1000
# Each signal's place, as a share of every side, its σ in voxels, and its matched statistic.
_SIGNALS = ((0.36, 1.8, 20.0), (0.64, 2.4, 16.0))
_LEAST_SIGMA, _MOST_SIGMA = 1.5, 8.0
_RATE = 20.0
# A raw picture's background at its two ends, and the side of the cell that each spot has.
_PHOTONS, _CELL_VOXELS = (200, 1000), {1: 64, 2: 64, 3: 24}


class Workload(NamedTuple):
    kind: str
    image: Array
    """Those of a batch or a group are along a first axis."""
    options: dict[str, Any]
    centres: Floats = np.zeros((0, 0))
    """(signals, axes) in voxels."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape[self.kind in IMAGES :]

    @property
    def name(self) -> str:
        return f"{self.kind}, {'x'.join(map(str, self.shape))}"

    def results(self, backend: Backend) -> Iterator[Result]:
        """Yield the one result, or that of each frame of a batch."""
        results = self._results()
        while True:
            # Not across a yield, where the caller may run another back end.
            with imposed(backend):
                result = next(results, None)
            if result is None:
                return
            yield result

    def _results(self) -> Iterator[Result]:
        if self.kind == "batch":
            pipeline = ImagePipeline(Options.of("Scanner", self.options))
            yield from map(Result.of, pipeline.run(self.image))
        else:
            yield (group if self.kind == "group" else scan)(self.image, quiet=True, **self.options)

    def run(self, backend: Backend) -> Result:
        """Return the last result."""
        return deque(self.results(backend), 1)[0]


def _squared_distance(shape: tuple[int, ...], centre: Floats, units: Any) -> Floats:
    steps = np.broadcast_to(units, len(shape))
    lines = (((np.arange(n) - c) / h) ** 2 for n, c, h in zip(shape, centre, steps, strict=True))
    return functools.reduce(np.add.outer, (line.astype(np.float32) for line in lines))


def _add_signal(image: Floats, centre: Floats, sigma: float, statistic: float) -> None:
    corner = np.maximum(centre - 6 * sigma, 0).astype(int)
    near = image[tuple(map(slice, corner, (centre + 6 * sigma + 1).astype(int)))]
    height = statistic / (math.pi * sigma**2) ** (image.ndim / 4)
    near += height * np.exp(-_squared_distance(near.shape, centre - corner, sigma) / 2)


def as_photons(image: Floats) -> Array:
    """Put an image of unit noise on a slope, with noise that grows as that of photons does."""
    background = np.linspace(*_PHOTONS, image.shape[-1], dtype=np.float32)
    return np.rint(background + np.sqrt(background) * image).astype(np.uint16)


def raw_picture(shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Array, Floats]:
    """Return a picture with a spot in each cell, and the spots' centres."""
    counts = np.maximum(np.array(shape) // _CELL_VOXELS[len(shape)], 1)
    cells = np.indices(tuple(counts)).reshape(len(shape), -1).T
    centres = (cells + rng.uniform(0.3, 0.7, cells.shape)) * shape / counts
    image = rng.standard_normal(shape, np.float32)
    for centre in centres:
        _add_signal(image, centre, rng.uniform(1.6, 2.4), rng.uniform(28, 56))
    return as_photons(image), centres


def make_workload(kind: str, shape: tuple[int, ...]) -> Workload:
    """Return one of `KINDS`, with 8 scales in 3-D and otherwise 12."""
    rng, sides = np.random.default_rng(0), np.array(shape)
    options: dict[str, Any] = {
        "sigma": (_LEAST_SIGMA, min(_MOST_SIGMA, min(shape) / 8)),
        "scales": 8 if len(shape) == 3 else 12,
    }
    if kind == "raw picture":
        picture, centres = raw_picture(shape, rng)
        return Workload(kind, picture, options, centres)
    centres = np.outer([place for place, _, _ in _SIGNALS], sides)
    signal = np.zeros(shape, np.float32)
    for centre, (_, sigma, statistic) in zip(centres, _SIGNALS, strict=True):
        _add_signal(signal, centre, sigma, statistic)
    if kind in ("masked", "group"):
        options["mask"] = _squared_distance(shape, (sides - 1) / 2, sides / 2) < 1
    if kind == "counts":
        counts = rng.poisson(_RATE + math.sqrt(_RATE) * signal).astype(np.int32)
        return Workload(kind, counts, options | {"noise": "poisson"}, centres)
    if kind in IMAGES:
        images = rng.standard_normal((IMAGES[kind], *shape), np.float32)
        images += signal / math.sqrt(len(images)) if kind == "group" else signal
        return Workload(
            kind, images, options | ({"draws": _DRAWS} if kind == "group" else {}), centres
        )
    image = signal + rng.standard_normal(shape, np.float32)
    if kind == "local background":
        return Workload(kind, image + 100, options | {"background": "local"}, centres)
    return Workload(kind, image, options | {"noise_sd": 1, "noise_fwhm": 0}, centres)
