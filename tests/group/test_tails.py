"""The allowances for a pooled variance and for images of unequal noise."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from gpuscan import theory
from gpuscan.inference.residuals import pooled_tail, unequal_images_factor


def test_a_pooled_tail_is_the_mean_over_the_variance_estimate():
    curvatures = np.array([1.0, 0, 100, 0])
    nu = 4 * (1 + 100 / np.pi)
    sds = np.sqrt(stats.chi2.ppf((np.arange(20_000) + 0.5) / 20_000, nu) / nu)
    mixed = theory.expected_ec(curvatures, 4.5 * sds).mean()
    tail = pooled_tail(curvatures, curvatures[None], 4, 1, "ec")
    assert tail.p_value(4.5) == pytest.approx(mixed, rel=0.1)
    assert mixed > 1.8 * theory.expected_ec(curvatures, 4.5)


def test_unequal_images_lighten_the_tail_as_sign_flips_show():
    rng = np.random.default_rng(0)
    assert unequal_images_factor(rng.standard_normal((16, 4000)), 4.5) == 1
    images = rng.standard_normal((16, 300)) * np.exp(np.linspace(-1, 1, 16))[:, None]
    sums = np.array(list(product((-1, 1), repeat=16))) @ (images / np.linalg.norm(images, axis=0))
    exact = np.mean(sums > 3.5 * np.sqrt(16 / (15 + 3.5**2))) / stats.t.sf(3.5, 15)
    # The first term of the series goes part of the way, and so stays on the safe side.
    assert exact < unequal_images_factor(images, 3.5) < 0.8
