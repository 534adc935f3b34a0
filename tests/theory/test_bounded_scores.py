"""A score field of binary pixels near the greatest value that it can take."""

import numpy as np

from gpuscan import theory


def test_p_vanishes_only_where_every_pixel_would_have_to_be_more_than_one():
    def template(t):
        gap = np.arange(60) - t[0]
        theta = np.exp(-(gap**2) / 18)
        return theta, (gap / 9 * theta)[None]

    theta = template([30])[0]
    highest = np.sqrt(0.7 / 0.3) * theta.sum() / np.linalg.norm(theta)
    tail = theory.ScoreField(template, [(20, 40)], nodes=4).tail("bernoulli", 0.3)
    assert tail.p_value(1.01 * highest) == 0
    # The 13 middle pixels are all 1 with this chance, and then the score is above 0.9 of its bound.
    assert theta[24:37].sum() / theta.sum() > 0.3 + 0.7 * 0.9
    assert tail.p_value(0.9 * highest) > 0.3**13
