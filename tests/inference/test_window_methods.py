"""The limits of the window formulas in docs/windows.md, from just inside and just outside."""

import numpy as np
import pytest

import gpuscan
from tests.synthetic import noise

SHAPE = (32, 32)


def counts(mean, **options):
    image = np.random.default_rng(0).poisson(mean, SHAPE)
    return image, {"noise": "poisson", "background": mean} | options


def points(count, side):
    table = np.random.default_rng(0).uniform(0, 100, (count, 2))
    return table, {"region": "0:100,0:100", "size": side}


LIMITS = {
    "voxels for a deviation": [(noise((n, 25)), {"size": 3}) for n in (40, 39)],
    "room to move": [(noise(SHAPE), {"size": side}) for side in (9, 10)],
    "room for a baseline": [(noise(SHAPE), {"size": (2, side)}) for side in (22, 23)],
    "counts in a box": [counts(mean, size=(4, 6)) for mean in (4.1, 3.9)],
    "counts in a fixed box": [counts(mean, size=4) for mean in (16.1, 15.9)],
    "counts on a face": [counts(mean, size=(9, 10)) for mean in (0.9, 0.88)],
    "points in a window": [points(count, 10) for count in (510, 490)],
    "share of the region": [points(600, side) for side in (14, 14.3)],
}


@pytest.mark.parametrize("limit", LIMITS)
def test_simulation_takes_over_at_the_limit(limit):
    inside, outside = (gpuscan.windows(data, draws=19, **given) for data, given in LIMITS[limit])
    assert inside.search["method"] != "simulation" == outside.search["method"]
