"""Resels, t fields of each dimension, and the far tail of t, against geometry and SciPy."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from gpuscan import theory
from tests.inference.textbook import expected_ec, rectangle
from tests.synthetic import FWHM_PER_SIGMA


def test_resels_are_volumes_in_units_of_the_fwhm():
    resels = theory.box_volumes(np.array([30, 50]) / (2 * FWHM_PER_SIGMA))
    assert theory.resel_curvatures(resels) == pytest.approx(rectangle((31, 51), 2)[:3])


@pytest.mark.parametrize("df", [None, 5, 40])
@pytest.mark.parametrize("curvatures", [[1], [0, 1], [0, 0, 1], [0, 0, 0, 1]], ids=str)
def test_each_density(curvatures, df):
    heights = np.array([0.5, 3, 7])
    assert theory.expected_ec(curvatures, heights, df) == pytest.approx(
        expected_ec(curvatures, heights, df), rel=1e-9, abs=0
    )


@pytest.mark.parametrize(("t", "df"), [(45, 5000), (39, 1e6), (400, 300)])
def test_the_tail_of_t_below_the_least_float(t, df):
    top = stats.t.logpdf(t, df)
    area = integrate.quad(lambda x: np.exp(stats.t.logpdf(x, df) - top), t, 2 * t)[0]
    assert special.log_ndtr(-theory.t_to_z(t, df)) == pytest.approx(top + np.log(area), abs=1e-5)


@pytest.mark.parametrize("name", theory.__all__)
def test_every_public_name_loads(name):
    assert getattr(theory, name).__name__ == name
