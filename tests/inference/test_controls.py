"""The curvatures that are measured where cases are compared with controls."""

import numpy as np
import pytest

import gpuscan
from tests.inference.textbook import expected_ec, rectangle


@pytest.mark.parametrize("sigma", [(2, 2), (2, 3)], ids=str)
def test_evenly_spread_people_have_the_expected_ec_of_a_stationary_field(sigma):
    x, y = np.indices((200, 200)).reshape(2, -1) / 2
    ill = np.random.default_rng(0).integers(2, size=len(x))
    result = gpuscan.events({"x": x, "y": y, "ill": ill}, mark="ill", case="1", sigma=sigma)
    # Cells are sampled, to about 2%, and 10% of the region is within σ of an edge.
    assert expected_ec(rectangle((100.5, 100.5), *sigma), result.threshold) == pytest.approx(
        -np.log(0.95), rel=0.12
    )
