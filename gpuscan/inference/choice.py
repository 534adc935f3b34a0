"""Which kind of null a scale search gets."""

import math

from gpuscan.filters.scale_space import Filter
from gpuscan.inference.formula import formula_null
from gpuscan.inference.null import Inference
from gpuscan.models.base import FieldModel
from gpuscan.models.linear import LinearModel


def inference_for(model: FieldModel, filter: Filter) -> Inference:
    options = model.options
    if isinstance(model, LinearModel):
        from gpuscan.inference.residuals import ResidualInference

        return ResidualInference(model, filter)
    null = formula_null(model, filter)
    if options.inference != "simulation":
        return Inference(null, options.unused("without --inference simulation"))
    from gpuscan.inference.simulation import simulated_null

    null = simulated_null(model, filter, null)
    few = "So few draws make no height significant at this level. Raise --draws."
    return Inference(null, [] if math.isfinite(null.threshold) else [few])
