"""The allowance for the sharp peaks of an unsmoothed t map."""

import numpy as np
import pytest
from scipy import integrate, ndimage, special, stats

import gpuscan
from tests.inference.textbook import expected_ec, rectangle
from tests.synthetic import FWHM_PER_SIGMA, noise

SHAPE, BLUR = (64, 56), 1.5
STATED = {"stat": "t", "noise_fwhm": BLUR * FWHM_PER_SIGMA, "p_rule": "ec"}


def t_maps(count, df, shape=SHAPE):
    white = np.random.default_rng(0).standard_normal((1 + df, count, *shape), np.float32)
    effect, *errors = ndimage.gaussian_filter(white, BLUR, mode="wrap", axes=(2, 3))
    return effect / np.sqrt(np.mean(np.square(errors), axis=0))


def roughness(z, df):
    """Var z′ given z, over the components': t′ is √df (1 + t²/df) N / χ_(df+1) (Worsley 1994)."""
    t = stats.t.isf(stats.norm.sf(z), df)
    return df / (df - 1) * ((1 + t**2 / df) * stats.t.pdf(t, df) / stats.norm.pdf(z)) ** 2


def more_maxima(b, rougher, sigmas):
    """How much likelier a voxel at height b is to beat its neighbours in a rougher field."""
    reach = b / (4 * np.array(sigmas))
    return np.prod(special.erf(reach * np.sqrt(rougher)) / special.erf(reach))


@pytest.mark.parametrize(("tail", "tails"), [("positive", 1), ("both", 2)])
@pytest.mark.parametrize("high", [BLUR, 2 * BLUR])
@pytest.mark.parametrize("df", [6, 30])
def test_the_finest_layer_has_as_many_more_peaks_as_its_roughness_gives(df, high, tail, tails):
    result = gpuscan.scan(t_maps(1, df)[0], df=df, sigma=(BLUR, high), tail=tail, **STATED)
    b = result.threshold
    gain = more_maxima(b, roughness(b, df), [BLUR, BLUR])
    finest, whole = (expected_ec(rectangle(SHAPE, BLUR, end), b) for end in (BLUR, high))
    assert tails * (whole + (gain - 1) * finest) == pytest.approx(0.05, rel=0.01)


def test_an_estimated_width_already_holds_the_roughness_at_usual_heights():
    shape = (128, 128)
    result = gpuscan.scan(t_maps(1, 12, shape)[0], stat="t", df=12, scales=1, p_rule="ec")
    b, sigmas = result.threshold, np.array(result.noise["fwhm"]) / FWHM_PER_SIGMA
    usual = integrate.quad(lambda z: roughness(z, 12) * stats.norm.pdf(z), 0, 2)[0]
    gain = more_maxima(b, roughness(b, 12) * (stats.norm.cdf(2) - 0.5) / usual, sigmas)
    assert 2 * gain * expected_ec(result.search["curvatures"], b) == pytest.approx(0.05, rel=0.02)


def test_a_smoothed_t_map_needs_no_allowance():
    image, given = noise(SHAPE, blur=BLUR), STATED | {"sigma": (2, 4)}
    assert gpuscan.scan(image, df=6, **given).threshold == pytest.approx(
        gpuscan.scan(image, **given | {"stat": "z"}).threshold
    )


def test_simulated_t_fields_need_the_allowance():
    maps, given = t_maps(1000, 5, (40, 40)), STATED | {"sigma": BLUR, "alpha": 0.2}
    maxima = stats.norm.isf(stats.t.sf(np.abs(maps).max(axis=(1, 2)), 5))
    allowed = gpuscan.scan(maps[0], df=5, **given).threshold
    gaussian = gpuscan.scan(maps[0], **given | {"stat": "z"}).threshold
    # p = E[EC] overstates the chance of at least one peak, which is about 1 − exp(−E[EC]).
    most = stats.binom.ppf(0.999, 1000, -np.expm1(-0.2))
    assert np.sum(maxima >= allowed) <= most < np.sum(maxima >= gaussian)
