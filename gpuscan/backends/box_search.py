"""What both back ends mean by a search over boxes, and by a box's score."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpuscan.arrays import Floats, Indices, Mask

LAWS = ("gaussian", "poisson", "bernoulli")
"""In the order of the enum in kernels/boxes.cu."""


class BoxSearch(NamedTuple):
    """Every box with sides from `low` to `high` that lies wholly on voxels that are not excluded.

    A box of side h centred on voxel c starts at c − (h − 1) // 2. Sizes are numbered in C order.
    """

    low: tuple[int, ...]
    high: tuple[int, ...]
    law: str = "gaussian"
    sign: int = 0
    """1 for excesses, -1 for deficits, 0 for both. Several channels have only excesses."""
    mean: float | Floats = 1.0
    """A voxel's expected count, or 1 for Gaussian data. Poisson data may have an image of them."""
    total: float = math.inf
    """The sum of `mean` over the region if the baseline was fitted to it."""
    excluded: Mask | None = None

    @property
    def size_counts(self) -> tuple[int, ...]:
        return tuple(high - low + 1 for low, high in zip(self.low, self.high, strict=True))

    @property
    def odds(self) -> float:
        """Expected failures for each expected success; 0 unless the data are binary."""
        return float((1 - self.mean) / self.mean) if self.law == "bernoulli" else 0.0

    def sides(self, size: ArrayLike) -> Indices:
        """Return the (..., axes) sides of numbered sizes."""
        return np.stack(np.unravel_index(np.asarray(size), self.size_counts), axis=-1) + self.low

    def cells(self, expected: Floats | float) -> list[tuple[Floats | float, int]]:
        """Return the cells of a box's contingency table: each one's expectation and sign."""
        cells = [(expected, 1)]
        if self.total < math.inf:
            # The floor keeps the score of a box that fills the region finite.
            cells.append((np.maximum(self.total - expected, 1e-9 * self.total), -1))
        return cells + [(mean * self.odds, -sign) for mean, sign in cells if self.odds]

    def score(self, excess: Floats, expected: Floats | float) -> Floats:
        """Return the signed root of twice the log likelihood ratio of boxes."""
        deviance = np.zeros(())
        for mean, sign in self.cells(expected):
            if self.law == "gaussian":
                deviance = deviance + excess**2 / mean
            else:
                ratio = np.maximum(sign * excess / mean, 1e-16 - 1)
                deviance = deviance + 2 * mean * ((1 + ratio) * np.log1p(ratio) - ratio)
        return np.sign(excess) * np.sqrt(np.maximum(deviance, 0))

    def steepness(self, expected: Floats | float) -> Floats:
        """Return a bound on |score / excess| in the tails searched, which takes no logarithm.

        A cell's deviance is at most its χ² if it gains, and twice that if it loses.
        """
        parts = [
            (1 if self.law == "gaussian" or sign == self.sign else 2) / mean
            for mean, sign in self.cells(expected)
        ]
        return np.sqrt(sum(parts[1:], parts[0]))


def padded(images: Floats | Mask, ndim: int) -> Floats:
    """Return float64 images with a row of zeros ahead of each of their last `ndim` axes."""
    tables = np.zeros((*images.shape[:-ndim], *(n + 1 for n in images.shape[-ndim:])))
    inner: Any = (..., *[slice(1, None)] * ndim)
    tables[inner] = images
    return tables
