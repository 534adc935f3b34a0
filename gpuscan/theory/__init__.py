"""Closed forms in float64. The names in ``__all__`` are public; the submodules are not."""

import importlib
from typing import TYPE_CHECKING, Any

from gpuscan.theory.fields import Tail, t_to_z
from gpuscan.theory.siegmund_worsley import (
    confidence_drop,
    ec_tail,
    expected_ec,
    fixed_width_power,
    matched_power,
    resel_curvatures,
    scale_space_curvatures,
)
from gpuscan.theory.volumes import (
    ball_volumes,
    box_volumes,
    hemisphere_volumes,
    mask_volumes,
    sphere_surface_volumes,
)

if TYPE_CHECKING:
    from gpuscan.theory.chan import moving_sum_constant, moving_sum_tail
    from gpuscan.theory.nardi_siegmund_yakir import ScoreField
    from gpuscan.theory.rabinowitz_siegmund import expected_poisson_peaks, poisson_tail
    from gpuscan.theory.siegmund_yakir import (
        box_kernel_power,
        box_kernel_tail,
        overshoot,
        rectangle_tail,
    )

__all__ = [
    "ScoreField",
    "Tail",
    "ball_volumes",
    "box_kernel_power",
    "box_kernel_tail",
    "box_volumes",
    "confidence_drop",
    "ec_tail",
    "expected_ec",
    "expected_poisson_peaks",
    "fixed_width_power",
    "hemisphere_volumes",
    "mask_volumes",
    "matched_power",
    "moving_sum_constant",
    "moving_sum_tail",
    "overshoot",
    "poisson_tail",
    "rectangle_tail",
    "resel_curvatures",
    "scale_space_curvatures",
    "sphere_surface_volumes",
    "t_to_z",
]

_ON_FIRST_USE = ("rabinowitz_siegmund", "siegmund_yakir", "chan", "nardi_siegmund_yakir")


def __getattr__(name: str) -> Any:
    # A Gaussian threshold or scan does not wait for the other papers to load.
    for paper in _ON_FIRST_USE if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"{__name__}.{paper}"), name):
            return getattr(module, name)
    raise AttributeError(f"module 'gpuscan.theory' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
