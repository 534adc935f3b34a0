"""The input as the figures will show it, kept at next to no cost to a scan."""

import functools
from collections.abc import Callable

import numpy as np

from gpuscan.api.recipes.plan import Prepared
from gpuscan.arrays import Floats
from gpuscan.models.gaussian import Standardised
from gpuscan.models.transform import through_table
from gpuscan.result.display import Display, input_display
from gpuscan.theory.marginals import z_to_t


def shown_input(item: Prepared) -> Callable[..., Display] | None:
    """Return a scan's image: the model's own copy if that can give it back, else the input."""
    if isinstance(item.data, Standardised):
        sd, df, background = item.data.noise.sd, item.noise["df"], item.options["background"]
        label = f"{item.noise['stat']} map" if item.noise["stat"] else "Image"
        label += "" if isinstance(background, float) and background == 0 else " less background"
        return functools.partial(
            input_display, label, item.region, item.data.values, lambda z: _in_units(z * sd, df)
        )
    if item.image is None:
        return None
    label = "Counts" if item.noise["model"] == "poisson" else "Image"
    return functools.partial(input_display, label, item.region, item.region.crop(item.image.values))


def _in_units(values: Floats, df: float | None) -> Floats:
    if df is None:
        return values
    t = through_table(lambda z: z_to_t(z, df), np.nan_to_num(values))
    return np.where(np.isnan(values), np.nan, t).astype(np.float32)
