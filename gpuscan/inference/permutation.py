"""The maximum over positions, scales and tails under sign flips or permutations.

With nuisance columns, what is flipped or permuted is the residual of the null model
(Freedman & Lane 1983). Moving the design in place of the images makes a draw a matrix product.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from gpuscan.arrays import Floats, Indices
from gpuscan.backends.protocol import Backend
from gpuscan.errors import InputError
from gpuscan.filters.scale_space import Layer
from gpuscan.inference.null import Null, empirical_null
from gpuscan.models.design import Design
from gpuscan.theory.fields import field_type

# Maxima that agree to float32's precision are ties.
_ROUNDING = 1e-5
# A GiB of float64.
_MOST_WEIGHTS = 1 << 27


def _directions(design: Design) -> Floats:
    """(n, directions): the effect, then the nuisance."""
    return np.column_stack([design.effect, design.nuisance])


def _kinds_of_row(design: Design) -> Indices:
    return np.unique(design.matrix, axis=0, return_inverse=True)[1].ravel()


def possible_draws(design: Design) -> int:
    """Count the distinct sign flips, or arrangements of the design's rows."""
    count = len(design.effect)
    if not design.has_constant:
        return 2**count
    return math.factorial(count) // math.prod(
        map(math.factorial, np.bincount(_kinds_of_row(design)))
    )


def least_p_value(design: Design, tails: int) -> float:
    """Return the p-value of data that beat every other possible draw."""
    ordered = np.sort(design.effect)
    # A draw that only reverses the effect ties with the data when both tails count.
    mirrored = not design.has_constant or np.allclose(ordered, -ordered[::-1])
    return (tails if mirrored else 1) / possible_draws(design)


def _arrangements(
    kinds: Sequence[Indices], free: tuple[int, ...], order: Indices
) -> Iterator[Indices]:
    if not kinds:
        yield order.copy()
        return
    for places in combinations(free, len(kinds[0])):
        order[list(places)] = kinds[0]
        yield from _arrangements(kinds[1:], tuple(p for p in free if p not in places), order)


def _moved_designs(design: Design, draws: int, seed: int) -> Floats:
    """Return (draws, n, directions): all that are possible, or the observed and a random rest."""
    directions, count = _directions(design), len(design.effect)
    exact, rng = possible_draws(design) <= draws, np.random.default_rng(seed)
    if not design.has_constant:
        if exact:
            flips = np.arange(2**count)[:, None] >> np.arange(count) & 1
        else:
            flips = np.vstack([np.zeros(count, int), rng.integers(2, size=(draws - 1, count))])
        return (1 - 2 * flips)[..., None] * directions
    if exact:
        labels = _kinds_of_row(design)
        kinds = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        return directions[list(_arrangements(kinds, tuple(range(count)), np.zeros(count, int)))]
    orders = np.tile(np.arange(count), (draws, 1))
    orders[1:] = rng.permuted(orders[1:], axis=1)
    return directions[orders]


class Permutations:
    """Keeps each draw's extremes as the layers go by."""

    def __init__(
        self, backend: Backend, design: Design, signs: tuple[int, ...], draws: int, seed: int
    ) -> None:
        self._backend, self._signs, self._df = backend, signs, design.df
        self.exact = possible_draws(design) <= draws
        most = _MOST_WEIGHTS // _directions(design).size
        if min(draws, possible_draws(design)) > most:
            raise InputError(
                f"{draws:,} draws of a design this large would not fit in memory. Pass --draws "
                f"{most} or fewer, or --inference ec."
            )
        components = np.column_stack([design.effect, design.residual])
        self._weights = _moved_designs(design, draws, seed).swapaxes(1, 2) @ components
        self._maxima = np.full(len(self._weights), -np.inf)
        self._pooled = False

    @property
    def draws(self) -> int:
        return len(self._weights)

    def observe(self, layer: Layer) -> None:
        backend, weights, field = self._backend, self._weights, layer.components
        if (products := layer.products) is not None:
            self._pooled = True
            explained = np.sum((weights @ products) * weights, axis=(1, 2))
            error = np.sqrt(np.maximum(np.trace(products) - explained, 1e-30) / self._df)
            extremes = backend.projection_extremes(weights[:, :1], field, None) / error[:, None]
        else:
            norms = backend.item_sum(field, np.ones(field.shape[0]), squared=True)
            cosines = backend.projection_extremes(weights, field, norms).astype(np.float64)
            extremes = cosines * np.sqrt(self._df / np.maximum(1 - cosines**2, 1e-12))
        for sign in self._signs:
            self._maxima = np.fmax(self._maxima, extremes[:, 1] if sign > 0 else -extremes[:, 0])

    def null(self, alpha: float, observed: float | None = None) -> Null:
        """Return the null of the scales seen so far, given the `observed` maximum if known."""
        maxima = self._maxima.copy()
        if observed is not None:
            # These draws are the observed data again, and must tie with it despite rounding.
            effect = self._weights[:, 0, 0]
            same = (np.abs(effect) if len(self._signs) == 2 else effect) > 1 - 1e-9
            maxima[same | np.isclose(maxima, observed, rtol=_ROUNDING, atol=0)] = observed
        return empirical_null(
            "permutation",
            maxima,
            alpha,
            unseen=0,
            refined=False,
            field_type=field_type(None if self._pooled else self._df),
        )
