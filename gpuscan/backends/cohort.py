"""The operations that take a group's images, as they were stored, to the components of a design.

An *image* here is flat, with the voxels of every subject in one order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from gpuscan.arrays import Array, Floats

Field = Any
# The bits of a voxel's marks: what it has been in any image so far.
ABSENT, PRESENT, DIM, BRIGHT = 1, 2, 4, 8
# Residuals this small beside the differences between the images are rounding error.
NO_VARIANCE = 1e-6


class Survey(NamedTuple):
    """Of an image's finite values."""

    finite: float
    zeros: float
    sum: float
    sizes: float
    """The sum of their magnitudes."""
    above: float
    """How many exceed a level."""
    sum_above: float
    largest: float
    """The greatest magnitude."""

    @classmethod
    def of(cls, parts: Floats) -> "Survey":
        return cls._make([*parts[:, :-1].sum(axis=0).tolist(), float(parts[:, -1].max())])


class Rule(NamedTuple):
    """How an image is taken in. Where it is absent it counts as 0."""

    zero_is_absent: bool
    factor: float
    bright: float
    """Compared with the values before the factor."""


class Ledger(NamedTuple):
    first: Field
    """The first subject's image, in float64."""
    marks: Field


class Box(NamedTuple):
    """Part of a flat image."""

    start: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class CohortBackend(Protocol):
    def store(self, array: Array) -> Field:
        """Return an array as an image, in C order and in its own dtype. It may share the memory."""

    def survey(self, image: Field, level: float) -> Field:
        """Return the rows for `Survey.of`."""

    def admit(
        self, ledger: Ledger | None, images: Sequence[Field], rules: Sequence[Rule], unit: float
    ) -> tuple[Ledger, Field, Field]:
        """Take in a subject's image, less any second one. The first subject has no `ledger`.

        Return the ledger; the float32 difference from the first subject over `unit`, or for the
        first its own values; and (parts, 3): how many of the subject's values are not 0, and the
        sums of the difference and of its magnitude.
        """

    def components(
        self, differences: list[Field], box: Box, weights: Floats, effects: int
    ) -> tuple[Field, Field]:
        """Return a field on a box for each column of `weights`, summed in float64; and the sum of
        the squares of those after the `effects`, which is 0 where it is only rounding error.

        The list is emptied on the way, so that the images are not held twice.
        """
