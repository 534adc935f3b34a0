"""A group's p-values by the EC formula, and its two allowances."""

import numpy as np
import pytest
from scipy import stats

import gpuscan
from tests.inference.textbook import expected_ec, rectangle
from tests.synthetic import FWHM_PER_SIGMA, noise

SHAPE, BLUR = (48, 40), 2
FORMULA = {"inference": "ec", "p_rule": "ec", "noise_fwhm": BLUR * FWHM_PER_SIGMA}


def study(count, shape=SHAPE):
    return np.stack([noise(shape, seed, BLUR) for seed in range(count)])


@pytest.mark.parametrize(("tail", "tails"), [("positive", 1), ("both", 2)])
@pytest.mark.parametrize("samples", [1, 2])
def test_equally_noisy_images_have_the_t_fields_expected_ec(samples, tail, tails):
    images = study(16)
    first, second = (images + 1, None) if samples == 1 else (images[:8] + 2, images[8:])
    result = gpuscan.group(first, versus=second, sigma=(2, 4), tail=tail, alpha=0.03, **FORMULA)
    heights = np.array([result.threshold, result.stat_max])
    expected = tails * expected_ec(result.search["curvatures"], heights, 16 - samples)
    assert expected == pytest.approx([0.03, result.p_value], rel=1e-4)


@pytest.mark.parametrize("sigma", [(2, 2), (2, 4)], ids=str)
def test_the_curvatures_of_stationary_residuals_are_the_closed_forms(sigma):
    result = gpuscan.group(study(20, (240, 220)), sigma=sigma, kernel="gaussian", **FORMULA)
    measured, closed = np.array(result.search["curvatures"]), rectangle((240, 220), *sigma)
    # A thousand sampled cells on 19 degrees of freedom leave a standard error of 1.5%.
    assert measured[2] == pytest.approx(closed[2], rel=3 * 0.015)
    # Within σ of an edge, up to 7% of the region, the kernel is cut off and the field differs.
    assert measured == pytest.approx(closed, rel=3 * 0.015 + 0.07)


def test_unequally_noisy_images_lower_the_expected_ec_by_their_lighter_tail():
    images = study(16) * np.exp(np.linspace(-1, 1, 16))[:, None, None]
    result = gpuscan.group(images, sigma=BLUR, **FORMULA)
    plain = 2 * expected_ec(result.search["curvatures"], np.array(result.threshold), 15)
    # The factor is that at the height where the plain formula gives 5%.
    t = gpuscan.theory.ec_tail(result.search["curvatures"], 15, tails=2, rule="ec").threshold(0.05)

    def lighter(shares):
        """exp(−S⁴ Σa⁴ / 12), the first term in the tail of a sum S of sizes a with random signs."""
        return np.mean(np.exp(-((16 * t**2 / (15 + t**2)) ** 2) * np.sum(shares**2, axis=0) / 12))

    equal = np.random.default_rng(1).dirichlet(np.full(16, 0.5), 50_000).T
    factor = lighter(images**2 / np.sum(images**2, axis=0)) / lighter(equal)
    assert factor < 0.5
    assert 0.05 / plain == pytest.approx(factor, rel=0.02)


def mean_over_the_variance(curvatures, layer, b, df):
    """E[EC] of a z field divided by the root of a χ² on all the values that `layer` holds."""
    nu = df * np.sum(layer / np.pi ** (np.arange(4) / 2))
    sds = np.sqrt(stats.chi2.ppf((np.arange(5000) + 0.5) / 5000, nu) / nu)
    return expected_ec(curvatures, b * sds).mean()


@pytest.mark.parametrize(("tail", "tails"), [("positive", 1), ("both", 2)])
def test_a_pooled_variance_is_averaged_over_its_distribution(tail, tails):
    result = gpuscan.group(
        study(4, (26, 26)), sigma=BLUR, variance="pooled", tail=tail, alpha=0.01, **FORMULA
    )
    curvatures, b = np.array(result.search["curvatures"]), result.threshold
    # The closed form takes one power of b for all the densities, and a low one, which is safe. A
    # whole power would be a factor of √(1 + b²/ν), about 1.1.
    assert 0.01 / 1.1 < tails * mean_over_the_variance(curvatures, curvatures, b, 3) <= 0.01
    assert tails * expected_ec(curvatures, b) < 0.006


def test_each_scale_pools_its_own_variance():
    images, given = study(5, (36, 36)), {"variance": "pooled", "tail": "positive"} | FORMULA
    result = gpuscan.group(images, sigma=(2, 4.5), scales=3, **given)
    whole, b = result.search["curvatures"], result.threshold
    layers = [
        np.array(gpuscan.group(images, sigma=sigma, **given).search["curvatures"])
        for sigma in (2, 3, 4.5)
    ]
    each = [mean_over_the_variance(whole, layer, b, 4) for layer in layers]
    shares = [expected_ec(layer, b) for layer in layers]
    assert np.average(each, weights=shares) == pytest.approx(0.05, rel=0.05)
    assert expected_ec(whole, b) < 0.04
