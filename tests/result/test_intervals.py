"""Confidence regions, against the paper's equation and the field's own level set."""

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpuscan
from gpuscan.theory.siegmund_worsley import confidence_drop
from tests.reporting.results import made
from tests.synthetic import FWHM_PER_SIGMA, WHITE, noise, signal


@given(st.floats(0.1, 1e4), st.integers(1, 4), st.sampled_from([0.9, 0.95, 0.99]))
def test_the_drop_solves_equation_5_9_or_there_is_no_solution(height, parameters, level):
    drop, quantile = confidence_drop(height, parameters, level), stats.chi2.ppf(level, parameters)
    if np.isnan(drop):
        assert height**2 / 2 < quantile
    else:
        assert 2 * drop * (height - drop) == pytest.approx(quantile) and drop <= height / 2


def test_intervals_are_the_extents_of_the_level_set_found_by_brute_force():
    image = noise((200,)) + signal((200,), (90.3,), 5, 14)
    peak = gpuscan.scan(image, sigma=(2, 12), **WHITE).peaks[0]
    places, sigmas = np.linspace(85, 96, 221), np.geomspace(3, 9, 200)
    kernels = np.exp(-((np.arange(200) - places[:, None, None]) ** 2) / (2 * sigmas[:, None] ** 2))
    field = kernels @ image / np.linalg.norm(kernels, axis=-1)
    rows, columns = np.nonzero(field >= field.max() - confidence_drop(field.max(), 2))
    for name, inside in (("x", places[rows]), ("fwhm", FWHM_PER_SIGMA * sigmas[columns])):
        ends = [peak[f"{name}_low"], peak[f"{name}_high"]]
        assert ends == pytest.approx([inside.min(), inside.max()], abs=0.05 * np.ptp(inside))


def test_a_weak_peak_says_that_it_has_no_region(tmp_path):
    image = signal((14, 14, 14), (7, 7, 7), 2, 4.1)
    result = gpuscan.scan(image, sigma=(1.5, 3), alpha=0.2, mask="none", output=tmp_path, **WHITE)
    (peak,) = result.peaks
    assert "no_region" in peak["flags"] and np.isnan([peak["x_low"], peak["fwhm_high"]]).all()
    assert "has no solution" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_intervals_follow_the_affine():
    values = noise((40, 44, 1)) + signal((40, 44, 1), (20, 20, 0), 2.5, 20)
    turned = np.array([[0, -3, 0, 5], [3, 0, 0, 7], [0, 0, 3, 0], [0, 0, 0, 1]])
    plain, other = (
        gpuscan.scan(nibabel.Nifti1Image(values, affine), **WHITE).peaks[0]
        for affine in (np.eye(4), turned)
    )
    assert other["x_low"] == pytest.approx(5 - 3 * plain["y_high"])
    assert other["y_high"] == pytest.approx(7 + 3 * plain["x_high"])


def test_on_the_sky_intervals_are_angles():
    peak = made("sky").peaks[0]
    assert peak["x_low"] == peak["lon_low"] < 130 < peak["x_high"] < peak["x_low"] + 2
    assert peak["y_low"] == peak["lat_low"] < -5 < peak["y_high"] < peak["y_low"] + 2
