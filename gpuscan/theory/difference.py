"""The zero-sum kernel G_σ − G_2σ in white noise, where G is a Gaussian of unit sum.

Section 3 of Siegmund & Worsley (1995) holds for it, with its own λ and κ. Widths here are those of
the Gaussian spot that the kernel detects best.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Floats

# The ratio of the two widths. A greater one is more sensitive, but rejects less background.
WIDE = 2.0
_TERMS = ((1, 1.0, 1.0), (-1, 1.0, WIDE**2), (-1, WIDE**2, 1.0), (1, WIDE**2, WIDE**2))


class DifferenceKernel(NamedTuple):
    stretch: float
    """The kernel's σ over the spot's."""
    lam: float
    """The variance of the field's derivative along an axis, for a spot of σ = 1."""
    kappa: float
    """That of its derivative in log σ."""

    def correlation(self, first: Floats, second: Floats, offset: Floats) -> Floats:
        """Return the field's correlation from two spots' σ and their offset, each (..., axes)."""
        return _correlation(first, second, offset / self.stretch)


def _product(first: Floats, second: Floats, offset: Floats | float) -> Floats:
    total = 0 * first[..., 0]
    for sign, a, b in _TERMS:
        variance = a * first**2 + b * second**2
        total = total + sign * np.prod(np.exp(-(offset**2) / (2 * variance)) / variance**0.5, -1)
    return total


def _correlation(first: Floats, second: Floats, offset: Floats | float) -> Floats:
    norms = _product(first, first, 0) * _product(second, second, 0)
    return _product(first, second, offset) / np.sqrt(norms)


@functools.cache
def difference_kernel(ndim: int) -> DifferenceKernel:
    """Return the kernel's constants (no units) in `ndim` dimensions."""
    squares = np.linspace(0.5, 4, 3501)
    response = (1 + squares) ** (-ndim / 2) - (1 + WIDE**2 * squares) ** (-ndim / 2)
    stretch = math.sqrt(squares[np.argmax(squares ** (ndim / 4) * response)])
    one, step = np.ones(ndim), 1e-4
    lam = 2 * (1 - _correlation(one, one, step * np.eye(ndim)[0])) / step**2
    kappa = 2 * (1 - _correlation(one, one * math.exp(step), 0)) / step**2
    return DifferenceKernel(stretch, float(lam) / stretch**2, float(kappa))


@functools.cache
def difference_kernel_shares(ndim: int) -> Floats:
    """Return the (1 + ndim, 1 + ndim) factors for the bend of a difference of Gaussians.

    Equation (5.9) needs a peak to curve as much as the field's slope varies, which holds for a
    matched kernel. With this one a Gaussian spot curves by a share ρ of that, in scale and in
    space, so the estimate scatters as if the bend were ρ times what it is.
    """
    kernel, step = difference_kernel(ndim), 1e-3
    widths = kernel.stretch * np.exp([-step, 0, step])
    variances = 1 + np.multiply.outer([1, WIDE**2], widths**2)
    terms = variances ** (-ndim / 2) * [[1], [-1]]
    in_scale = -np.diff(np.log(widths ** (ndim / 2) * terms.sum(axis=0)), 2)[0] / step**2
    in_space = (terms / variances)[:, 1].sum() / terms[:, 1].sum()
    roots = np.sqrt([in_scale / kernel.kappa, *[in_space / kernel.lam] * ndim])
    return np.outer(roots, roots)
