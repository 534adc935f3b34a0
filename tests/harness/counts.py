"""The work whose memory traffic is counted, by the tests and by bench/cuda_counts.py."""

import math

import numpy as np

from gpuscan.backends.portable import local_maxima
from gpuscan.backends.protocol import AxisFilter, Factor, Floors
from gpuscan.filters.gaussian import filtered, gaussian_taps
from gpuscan.models.scores import _remapping
from gpuscan.theory.rabinowitz_siegmund import normal_scores
from tests.harness.kernel import Traffic
from tests.synthetic import ellipsoid, noise


def gaussian(shape, sigma):
    """The filters of a plain scan's layer."""
    taps = gaussian_taps(sigma)
    return [AxisFilter(taps, filtered(np.ones(n), taps**2) ** -0.5) for n in shape]


def operations(backend, shape):
    """Return calls by name, on fields like a scan's: smooth noise of unit variance."""
    layers = [backend.upload(noise(shape, blur=blur)[None]) for blur in (1.5, 1.8, 2.2, 2.7)]
    first, second, third, spare = layers
    table = _remapping(normal_scores(np.full(len(shape), 2.0), None))
    skew = Factor(np.full(math.prod(shape[:-1]), 0.2), np.ones(shape[-1]))
    return {
        "smooth, σ = 1.5": lambda: backend.smooth(first, gaussian(shape, 1.5)),
        "smooth, σ = 8": lambda: backend.smooth(first, gaussian(shape, 8)),
        "smooth, σ = 8, with a mask": lambda: backend.smooth(first, gaussian(shape, 8), second),
        "raise_best": lambda: backend.raise_best(None, first, 0, np.inf),
        "maxima above 3": lambda: local_maxima(backend, layers[:3], 1, Floors(1, 3.0)),
        "euler_histogram": lambda: backend.euler_counts(first),
        "combine": lambda: backend.combine("multiply", first, second),
        "rescale": lambda: backend.rescale(spare, np.ones(1)),
        "item_sum": lambda: backend.item_sum(first, np.ones(1)),
        "trim": lambda: backend.trim(first, [2] * len(shape)),
        "unpack_bits": lambda: backend.upload(ellipsoid(shape)[None]),
        "remap above 2": lambda: backend.remap(third, skew, None, table, 2),
        "remap, every voxel": lambda: backend.remap(spare, skew, None, table, -np.inf),
        "keep_extreme": lambda: backend.keep_extreme(third, spare, second, 1, 0),
    }


def traffic_of(stand_in, call):
    """Return the `Traffic` of all the launches that `call` makes."""
    stand_in.traffic = True
    stand_in.reset_counters()
    call()
    return Traffic(*map(sum, zip(*stand_in.counters.traffic.values(), strict=True)))
