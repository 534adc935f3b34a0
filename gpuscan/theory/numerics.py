"""Quadrature, root finding and interpolation that the tilted formulas share."""

import functools
from collections.abc import Callable

import numpy as np

from gpuscan.arrays import Floats

HEIGHTS = np.arange(0.5, 8.1, 0.25)
"""Where a tilted formula may not be monotone. It is not evaluated below the first."""

# Between tabulated heights. log p is nearly −b²/2, which a cubic follows exactly.
_STEP = 0.25
_AROUND = np.arange(-1.0, 3.0)
_CUBIC = np.linalg.inv(np.vander(_AROUND))


@functools.cache
def gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights for an integral over [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def rising_root(gap: Callable[[Floats], tuple[Floats, Floats]], start: Floats) -> Floats:
    """Return the positive roots of increasing functions, given as their values and slopes.

    Newton's steps are kept inside a bracket, so an overflow or a flat stretch does no harm.
    """
    x = np.array(start, np.float64)
    low, high = np.zeros(x.shape), np.full(x.shape, np.inf)
    # Enough to grow eightfold to any tilt in use, and then to halve down to the tolerance.
    for _ in range(200):
        with np.errstate(all="ignore"):
            value, slope = gap(x)
            step = value / slope
        low, high = np.where(value < 0, x, low), np.where(value < 0, high, x)
        settled = (np.abs(step) <= 1e-10 * x) | (high - low <= 1e-10 * x)
        if settled.all():
            break
        trusted = (x - step > low) & (x - step < np.minimum(high, 8 * x))
        halved = np.where(np.isinf(high), 8 * x, (low + high) / 2)
        x = np.where(settled, x, np.where(trusted, x - step, halved))
    return x


def tabulated(log_expected: Callable[[float], float]) -> Callable[[Floats], Floats]:
    """Return a costly, smooth function of the height as cubics through a few remembered values."""
    known = functools.cache(log_expected)

    @functools.cache
    def cubic(node: float) -> list[float] | None:
        values = [known(float(b)) for b in (node + _AROUND) * _STEP]
        # Near the greatest height that the field can reach, the function plunges. A third
        # difference within 0.05 keeps the cubic term below 0.4% of p.
        if not np.isfinite(values).all() or abs(np.diff(values, 3)[0]) > 0.05:
            return None
        return (_CUBIC @ values).tolist()

    def at(height: float) -> float:
        node, t = divmod(height := max(height, float(HEIGHTS[0])), _STEP)
        if t == 0:
            return known(height)
        if (c := cubic(node)) is None:
            return log_expected(height)
        t /= _STEP
        return ((c[0] * t + c[1]) * t + c[2]) * t + c[3]

    return lambda heights: np.vectorize(at, [np.float64])(heights)
