"""What the pipeline accepts as data, and how long it holds them."""

import weakref

import numpy as np
import pytest

import gpuscan
from gpuscan.engine.images import ImagePipeline
from gpuscan.options import Options

RNG = np.random.default_rng(0)
IMAGES, COUNTS = RNG.standard_normal((7, 16, 16)), RNG.poisson(5, (16, 16))
POINTS = RNG.uniform(0, 100, (150, 2))


@pytest.mark.parametrize(
    ("search", "data", "options"),
    [
        (gpuscan.scan, IMAGES[0], {"mask": 2.0}),
        (gpuscan.scan, IMAGES[0], {"underlay": 2.0}),
        (gpuscan.scan, IMAGES[0], {"residuals": 2.0}),
        (gpuscan.scan, COUNTS, {"noise": "poisson", "exposure": 2.0}),
        (gpuscan.windows, IMAGES[0], {"also": 2.0}),
        (gpuscan.events, POINTS, {"region": 2.0}),
        (gpuscan.group, IMAGES, {"minus": 2.0}),
        (gpuscan.group, IMAGES, {"design": 2.0}),
    ],
)
def test_a_number_in_place_of_data_is_refused(search, data, options):
    with pytest.raises(gpuscan.InputError):
        search(data, **options)


def test_what_was_read_is_let_go_once_its_model_is_fitted():
    pipeline, alive = ImagePipeline(Options.of("Scanner", {})), weakref.WeakSet()
    read, plan = pipeline.read, pipeline.plan

    class Residuals(list):
        __hash__ = object.__hash__

    def noted_read(source):
        alive.add(residuals := Residuals())
        return read(source)._replace(residuals=residuals)

    def checked_plan(model, backend):
        assert not alive
        return plan(model, backend)

    pipeline.read, pipeline.plan = noted_read, checked_plan
    assert pipeline.scan(IMAGES[0]).threshold > 0
