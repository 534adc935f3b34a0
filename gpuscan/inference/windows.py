"""The null of a window scan: a formula where it has been shown to hold, or else simulation."""

import math
from collections.abc import Callable

import numpy as np

from gpuscan.arrays import Floats
from gpuscan.errors import InputError
from gpuscan.inference.null import DEFAULT_DRAWS, Inference, Null
from gpuscan.inference.simulation import plain_null
from gpuscan.models.windows import PixelModel
from gpuscan.options import MOST_DRAWS, Options
from gpuscan.theory.fields import Tail

# The limits of the range that bench/windows_accuracy.py covers.
_FEWEST_VOXELS = 1000
# Variances of a count. Boxes of one size share their possible scores, which must lie closer.
_LEAST_IN_BOX, _LEAST_IN_FIXED_BOX, _LEAST_ON_FACE = 64, 256, 8
# Expected events on the shortest line, and its FWHM in pixels, at the same limits.
_FEWEST_ON_LINE, _NARROWEST_LINE = 3, 2
_FEWEST_POINTS, _LARGEST_SHARE = 5, 0.02


def window_draws(options: Options, caveat: str | None) -> int:
    """Return how many simulations the null takes, given any caveat about the formula; or 0."""
    if options.inference != "simulation" and (options.inference or caveat is None):
        return 0
    # Ten draws then pass the threshold.
    draws = options.draws or min(max(DEFAULT_DRAWS, round(10 / options.alpha) - 1), MOST_DRAWS)
    if (draws + 1) * options.alpha < 1 - 1e-9:
        raise InputError(
            f"{draws:,} draws cannot give a p-value of {options.alpha:g}. Raise --draws or "
            "--alpha, or pass --inference formula."
        )
    return draws


def window_inference(
    options: Options,
    caveat: str | None,
    formula: Callable[[], Tail],
    maxima: Callable[[np.random.Generator, int], Floats],
    at_once: int,
) -> Inference:
    """`maxima` returns the greatest statistic of each of so many null data sets."""
    if draws := window_draws(options, caveat):
        notice = (
            f"The formula is not accurate here ({caveat}), so the p-values come from {draws:,} "
            "simulations."
        )
        return simulated_windows(options, draws, maxima, at_once, notice)
    warnings, tail = options.unused("without --inference simulation"), formula()
    if caveat is not None:
        warnings.append(
            f"The formula's p-values may be off twofold or more here ({caveat}). Use "
            "--inference simulation."
        )
    return Inference(Null("formula", tail.threshold(options.alpha), tail.log_p), warnings)


def simulated_windows(
    options: Options,
    draws: int,
    maxima: Callable[[np.random.Generator, int], Floats],
    at_once: int,
    reason: str = "",
) -> Inference:
    """The `reason` is given only to a user who did not choose the method."""
    rng = np.random.default_rng(options.seed)
    null = plain_null(lambda numbers: maxima(rng, len(numbers)), draws, at_once, options, False)
    return Inference(null, [reason] * (options.inference is None))


def _rarer(model: PixelModel) -> float:
    """Return a pixel's expected count of events, or of blanks if those are rarer."""
    mean = float(np.min(model.mean))
    return {"gaussian": math.inf, "poisson": mean, "bernoulli": min(mean, 1 - mean)}[model.law]


def _spread_caveat(model: PixelModel) -> str | None:
    if model.sd_estimated and model.region.voxels < _FEWEST_VOXELS * model.channels:
        return f"the noise is estimated from only {model.region.voxels} voxels"
    return None


def box_caveat(
    model: PixelModel, low: tuple[int, ...], high: tuple[int, ...], positions: Floats
) -> str | None:
    """Say why the formula for boxes may be off by more than half, or return None."""
    if model.law != "gaussian" and len(low) == 1:
        return "it does not cover counts on one axis"
    if np.ndim(model.mean):
        return "the expected counts vary"
    variance = math.inf if model.law == "gaussian" else model.variance * math.prod(low)
    least = _LEAST_IN_BOX if np.less(low, high).all() else _LEAST_IN_FIXED_BOX
    # A face of the box must not be skewed, which balanced binary data never are.
    skew = (1 - 2 * model.mean) ** 2 if model.law == "bernoulli" else 1
    if variance < least or variance / max(low) < _LEAST_ON_FACE * skew:
        return "the smallest window expects too few counts"
    if positions.flat[0] < model.region.voxels * 0.75 ** len(low):
        return "even the smallest window has little room to move"
    if model.mean_estimated and math.prod(high) > model.region.voxels / 2:
        return "the baseline is estimated and the largest window covers most of the region"
    if model.channels > 4:
        return "there are more than 4 channels"
    return _spread_caveat(model)


def line_caveat(model: PixelModel, width: float, shortest: float) -> str | None:
    """The same for lines of this FWHM and least length."""
    if width < _NARROWEST_LINE:
        return f"the line is narrower than {_NARROWEST_LINE} pixels"
    if _rarer(model) * width * shortest < _FEWEST_ON_LINE:
        return "the shortest line expects too few counts"
    return _spread_caveat(model)


def point_caveat(expected: float, share: float, plain_region: bool, deficits: bool) -> str | None:
    """The same for a window that expects so many points and takes this share of the region."""
    if deficits:
        return "it does not cover a lack of points"
    if not plain_region:
        return "the region is not a box"
    if expected < _FEWEST_POINTS:
        return f"a window expects only {expected:.2g} points"
    if share > _LARGEST_SHARE:
        return f"a window covers {share:.1%} of the region"
    return None
