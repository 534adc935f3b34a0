"""The null distribution of a field's maximum, however it was found."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuscan.arrays import Floats
from gpuscan.filters.scale_space import Layer
from gpuscan.theory.fields import Z, ZField

# Of a simulation. With the data, that makes 1000, so the usual levels can be met exactly.
DEFAULT_DRAWS = 999


@dataclass(frozen=True)
class Null:
    method: str
    """Such as ``"ec"`` or ``"bonferroni"``."""
    threshold: float
    log_p: Callable[[ArrayLike], Floats]
    """The natural log of the family-wise p-value of heights."""
    refined: bool = True
    """Whether it describes the continuous maximum, and not the maximum on the grid."""
    field_type: ZField = Z
    curvatures: Floats | None = None
    """L_0..L_(N+1) of the whole search space, which give the expected Euler characteristic."""
    layer_curvatures: Floats | None = None
    """The same for each layer alone."""
    maxima: Floats | None = None
    """The permuted or simulated maxima, ascending."""
    draws: int | None = None
    standard_error: Callable[[float], float | None] = lambda height: None
    """The Monte Carlo error of a height's p-value, where that rests on draws."""

    def quantiles(self) -> Floats | None:
        """Return evenly spaced quantiles of the maxima, few enough to store and to draw."""
        if self.maxima is None:
            return None
        return np.quantile(self.maxima, np.linspace(0, 1, min(len(self.maxima), 201)))


class Inference:
    """Where a search gets its null. This one has it before the search, and never changes it."""

    needs_components = False
    """Whether peaks are to be refined on the layers' components."""

    def __init__(self, known: Null | None, warnings: Iterable[str] = ()) -> None:
        self.known, self.warnings = known, list(warnings)
        self.resolved: dict[str, Any] = {}

    def watch(self, layers: Iterator[Layer]) -> Iterator[Layer]:
        """Pass the layers on, having learnt from them whatever the null needs."""
        return layers

    def floor(self) -> tuple[float, bool]:
        """Return a height below which nothing will be significant, and `Null.refined`."""
        return self.null().threshold, self.null().refined

    def null(self, observed: float | None = None) -> Null:
        """Return the null for the layers seen so far, given their maximum if that is known."""
        assert self.known is not None
        return self.known


def p_from_log(log_p: ArrayLike) -> Floats:
    """Return p-values. A share of the draws, such as 5 in 100, comes back as exactly 0.05."""
    p = np.exp(log_p)
    return np.where(p > 1e-5, np.rint(p * 1e15) / 1e15, p)


def empirical_null(
    method: str, maxima: Floats, alpha: float, unseen: int, refined: bool, field_type: ZField = Z
) -> Null:
    """Return the null whose p-value is the share of `maxima` that reach a height.

    `unseen` is 1 if the observed maximum is not among them, so that it is counted too.
    """
    ordered = np.sort(maxima)
    total = len(ordered) + unseen

    def log_p(height: ArrayLike) -> Floats:
        reaching = len(ordered) - np.searchsorted(ordered, height) + unseen
        return np.log(np.maximum(reaching, 1) / total)

    allowed = math.floor(alpha * total + 1e-9) - unseen
    threshold = math.inf
    if allowed + unseen >= 1:
        # One step of float32, in which the maps are compared with it.
        threshold = float(np.nextafter(np.float32(ordered[-allowed - 1]), np.float32(np.inf)))

    def standard_error(height: float) -> float:
        p = math.exp(log_p(height))
        return math.sqrt(p * (1 - p) / total)

    null = Null(method, threshold, log_p, refined, field_type)
    return replace(null, maxima=ordered, draws=len(ordered), standard_error=standard_error)
