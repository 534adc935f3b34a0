"""Rabinowitz & Siegmund (1997): the printed values, and independently recomputed ones."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuscan
from gpuscan import InputError, theory
from gpuscan.cli import main
from gpuscan.theory.rabinowitz_siegmund import PoissonField, PoissonTilt, scale_space_series

NAN = math.nan


def disc_p(radius, rate, height, **options):
    area = [0, 0, math.pi * radius**2]
    return -math.expm1(-theory.expected_poisson_peaks(area, rate, height, **options))


@pytest.mark.parametrize(
    ("tail", "radius", "rate", "height", "expected", "printed"),
    [
        ("positive", 10, 1, 4.5, (0.0334269, 0.0227815, 0.0314342), "0.034"),
        ("positive", 40, 10, 4, (0.412062, 0.391945, 0.410675), "0.4"),
        ("positive", 40, 10, 4.5, (0.100660, 0.0911338, 0.0998628), "0.1"),
        ("positive", 40, 10, 5, (0.0176625, 0.0151288, 0.0174168), "0.02"),
        ("negative", 40, 10, 4, (0.0487368, 0.0346983, 0.0506083), "0.05"),
        ("negative", 40, 10, 4.5, (0.00311167, NAN, 0.00343689), "0.003"),
        ("negative", 40, 10, 5, (0.000115232, NAN, 0.000144501), "0.0001"),
    ],
)
def test_section_5(tail, radius, rate, height, expected, printed):
    methods = ("tilt", "skewness", "kurtosis")
    found = [disc_p(radius, rate, height, tail=tail, method=method) for method in methods]
    assert found == pytest.approx(expected, rel=1e-5, nan_ok=True)
    assert found[0] == pytest.approx(float(printed), abs=10.0 ** (2 - len(printed)))


def test_the_printed_series():
    assert round(disc_p(10, 1, 4.5, method="skewness"), 3) == 0.023
    assert round(disc_p(10, 1, 4.5, method="kurtosis"), 3) == 0.031


@pytest.mark.parametrize(
    ("radius", "height", "expected", "printed"),
    [
        (10, 4.5, 0.00179656, "0.0018"),
        (40, 4, 0.192755, "0.2"),
        (40, 4.5, 0.0283608, "0.03"),
        (40, 5, 0.00296902, "0.003"),
    ],
)
def test_the_gaussian_column(radius, height, expected, printed):
    p = disc_p(radius, 1e14, height)
    assert p == pytest.approx(expected, rel=1e-5)
    assert round(p, len(printed) - 2) == float(printed)


def test_the_first_row_in_detail():
    tilt = PoissonTilt(2, 1).fixed(np.array(4.5))
    found = (tilt.theta, tilt.rate, tilt.covariance[0, 0], tilt.slope_variance)
    assert found == pytest.approx((2.594201, 6.826501, 2.804215, 1.014357), rel=1e-6)
    for volumes, expected in ([0, 0, 100 * math.pi], 0.0339983), ([0, 10 * math.pi, 0], 0.00326173):
        assert theory.expected_poisson_peaks(volumes, 1, 4.5) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("volumes", "log_range", "rate", "height", "parts", "p"),
    [
        ([0, 50], 2, 10, 4, (0.00445260, 0.00468594, 0.000218262), 0.00931317),
        ([0, 0, 1024], 1, 10, 5, (0.00157281, 0.00230970, 0.0000767158), 0.00395140),
        ([0, 0, 1024], 1, 1, 6, (0.000291122, 0.00155410, 0.00000369877), 0.00184722),
    ],
)
def test_unknown_scale(volumes, log_range, rate, height, parts, p):
    search = (volumes, rate, 1, math.exp(log_range))
    densities = np.exp(PoissonField(*search).log_densities(height, 1))
    assert densities @ volumes == pytest.approx(parts, rel=1e-4)
    assert theory.poisson_tail(*search).p_value(height) == pytest.approx(p, rel=1e-4)


def test_unknown_scale_by_the_papers_series():
    parts = 50 * np.array(scale_space_series(4, 10, 2))
    assert parts == pytest.approx((0.00443888, 0.00363870), rel=1e-4)
    peaks = theory.expected_poisson_peaks([0, 50], 10, 4, 1, math.e**2, method="skewness")
    assert -math.expm1(-peaks) == pytest.approx(0.00804505, rel=1e-4)


@pytest.mark.parametrize("tail", ["positive", "negative", "both"])
@pytest.mark.parametrize("sigma", [2, (2, 9)])
@pytest.mark.parametrize(("box", "within"), [("300", 1e-4), ("9,70", 1e-4), ("30,40,50", 0.015)])
def test_many_counts_give_the_gaussian_threshold(box, within, sigma, tail):
    # In 3-D the Euler characteristic has lower-order terms that the tilt lacks.
    search = {"box": box, "sigma": sigma, "tail": tail}
    counts = gpuscan.threshold(**search, noise="poisson", background=1e11)
    assert counts.threshold == pytest.approx(gpuscan.threshold(**search).threshold, abs=within)


@settings(max_examples=8)
@given(st.integers(1, 3), st.floats(-6, 6), st.sampled_from([1, 1.01, 4, 100]))
def test_peaks_are_likelier_than_troughs_and_p_falls(ndim, log_rate, ratio):
    search = (theory.box_volumes([50] * ndim), 10**log_rate, 1, ratio)
    heights = np.array([-3, 0, 1.1, 3.3, 4.6, 7.2, 30.1, 1e3, 1e9])
    high, low = (
        theory.poisson_tail(*search, tail=t).log_p(heights) for t in ("positive", "negative")
    )
    assert np.all(np.diff(high) <= 0) and np.all(low[1:] <= low[:-1])
    assert np.all(high[4:] > low[4:])


def test_no_trough_is_deeper_than_no_counts_at_all():
    tail = theory.poisson_tail([1, 200, 1e4], 1, tail="negative")
    deepest = 2 * math.sqrt(math.pi)
    assert tail.p_value(deepest) == 0 < tail.p_value(0.99 * deepest)
    assert tail.threshold() < deepest


def test_the_rate_is_for_a_voxel_of_a_mask_and_unit_volume_of_a_box():
    shared = {"noise": "poisson", "sigma": "4,6:8,12"}
    mask = gpuscan.threshold(mask=np.ones((31, 41)), spacing=(2, 3), background=0.6, **shared)
    box = gpuscan.threshold(box=(60, 120), background=0.1, **shared)
    round_kernel = theory.poisson_tail(theory.box_volumes([30, 40]), 0.6, 2, 4)
    assert [mask.threshold, box.threshold] == pytest.approx([round_kernel.threshold()] * 2)


def test_the_command():
    line = f"threshold --volumes 0,{10 * math.pi},{100 * math.pi} --sigma 1 --noise poisson --json"
    outcome = CliRunner().invoke(main, f"{line} --background 1 --height 4.5")
    answer = json.loads(outcome.stdout)
    assert answer["p_value"] == pytest.approx(-math.expm1(-0.0339983 - 0.00326173), rel=1e-5)
    assert (answer["tail"], outcome.stderr) == ("positive", "")
    assert "simulation" in CliRunner().invoke(main, f"{line} --background 0.001").stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"background": None}, "go together"),
        ({"noise": "gaussian"}, "go together"),
        ({"background": -1}, "above 0"),
        ({"background": 1e-30}, "units"),
        ({"df": 10}, "do not apply"),
        ({"sigma": "2,2:4,8"}, "keep its shape"),
    ],
)
def test_bad_options(options, message):
    usual = {"box": "50,50", "sigma": 2, "noise": "poisson", "background": 1}
    with pytest.raises(InputError, match=message):
        gpuscan.threshold(**usual | options)


def test_a_gaussian_threshold_loads_no_other_paper():
    code = "import sys, gpuscan; gpuscan.threshold(box=9, fwhm=2); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    theories = {name.split(".")[2] for name in loaded if name.startswith("gpuscan.theory.")}
    assert theories == {"fields", "siegmund_worsley", "volumes"}
