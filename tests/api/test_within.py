"""Small-volume correction for one image."""

import numpy as np
import pytest

import gpuscan
from tests.synthetic import WHITE, bump, known, noise, signal

SHAPE, CENTRE = (96, 96), (30, 60)
SPHERE = (60, 30, 8)
DISC = np.hypot(*np.ogrid[-30:66, -60:36]) <= 8
MEAN = signal(SHAPE, CENTRE, 2, 9) + signal(SHAPE, (70, 20), 2, 12)
IMAGES = {
    "map": (noise(SHAPE) + MEAN, {}),
    "picture": (100 + noise(SHAPE) + 1.5 * MEAN, {}),
    "counts": (np.random.default_rng(0).poisson(25 + 5 * MEAN), {"noise": "poisson"}),
    "chi2": ((noise(SHAPE, blur=2) + 3 * MEAN) ** 2, {"stat": "chi2", "df": 1}),
}


@pytest.mark.parametrize("kind", IMAGES)
def test_only_the_search_is_restricted(kind):
    image, options = IMAGES[kind]
    whole, small, masked = (gpuscan.scan(image, within=w, **options) for w in (None, SPHERE, DISC))
    assert small.noise == whole.noise and small.threshold == masked.threshold < whole.threshold
    assert len(small.peaks) == 1 and small.peaks["stat"][0] == pytest.approx(whole.peaks["stat"][1])
    np.testing.assert_allclose(small.maps["stat_max"], whole.maps["stat_max"] * DISC, atol=1e-5)


def test_the_threshold_is_that_of_the_small_volume_by_formula_and_by_simulation():
    options = {"within": DISC, "fwhm": (4, 12)} | known(1.5)
    formula, drawn = (
        gpuscan.scan(noise(SHAPE, blur=1.5), inference=method, **options).threshold
        for method in ("ec", "simulation")
    )
    assert formula == pytest.approx(gpuscan.threshold(mask=DISC, fwhm=(4, 12)).threshold)
    assert drawn == pytest.approx(formula, abs=0.1)


def test_one_voxel_at_one_width_is_a_plain_z_test():
    result = gpuscan.scan(noise(SHAPE), within="60,30,0.4", fwhm=6, p_rule="ec", **WHITE)
    assert result.threshold == pytest.approx(1.96, abs=1e-3)


def test_a_signal_beside_the_volume_peaks_on_its_rim():
    (peak,) = gpuscan.scan(noise(SHAPE) + 3 * bump(SHAPE, (30, 71), 4), within=DISC).peaks
    assert DISC[round(peak["i"]), round(peak["j"])]


def test_a_batch_and_a_scanner_take_it():
    image = IMAGES["map"][0]
    assert len(gpuscan.Scanner(within=SPHERE).scan(image).peaks) == 1
    assert len(gpuscan.batch([image, image], within=DISC, jobs=1).peaks) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": (500, 500, 3)}, "nothing to search"),
        ({"within": DISC, "mask": ~DISC}, "nothing to search"),
        ({"within": "1,2,3,4"}, "X,Y,R"),
        ({"within": "1,2,-3"}, "positive radius"),
        ({"within": SPHERE, "memory": "64K"}, "tiles"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(gpuscan.InputError, match=message):
        gpuscan.scan(noise(SHAPE), **options)
