"""`calibrate`: the false-positive rate of a scan, measured."""

import math
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from scipy import special

from gpuscan import options as checks
from gpuscan.answer import Answer
from gpuscan.api.calibrate.null_images import Sampler, null_sampler
from gpuscan.api.inputs.background import BackgroundOption
from gpuscan.api.inputs.settings import MOST_DRAWS
from gpuscan.api.recipes.plan import Prepared
from gpuscan.api.recipes.simulation import items_at_once, simulated_null
from gpuscan.api.result import Result
from gpuscan.api.scanner import Scanner
from gpuscan.errors import InputError
from gpuscan.image import Image
from gpuscan.io.stack import read_image
from gpuscan.progress import progress
from gpuscan.result.record import plain
from gpuscan.scales import per_axis

_MOST_VOXELS = 1 << 27


def calibrate(
    image: Any = None,
    *,
    mask: Any = None,
    box: Any = None,
    ball: float | None = None,
    runs: int = 1000,
    height: float | None = None,
    **options: Any,
) -> Answer:
    """Scan many images that hold no signal, and count how often a peak is reported.

    Parameters
    ----------
    image
        An image whose region and estimated noise the null images copy. Without one the noise is
        as the options state it, and by default white, with a standard deviation of 1.
    mask, box, ball
        The region: a mask, or without an image, side lengths or a radius in the unit of `spacing`.
    runs
        The number of null images.
    height
        Also give this height's p-value by the formula and by simulation, which for Gaussian noise
        reaches 1e-6 with the default number of ``draws``.
    **options
        Those of `scan`. What they leave to be estimated is estimated anew in each null image.

    Returns
    -------
    Answer
        ``rate`` with its exact 95% ``interval``, and ``runs``; the mean ``threshold`` that
        the scans used, and the ``simulated_threshold`` that would have given a rate of ``alpha``.

    Examples
    --------
    >>> import gpuscan
    >>> answer = gpuscan.calibrate(box=(64, 64), fwhm=(3, 9), noise_sd=1, noise_fwhm=0, runs=200)
    >>> answer.interval[0] < 0.05 < answer.interval[1]
    True
    """
    runs = checks.whole(runs, "--runs", most=MOST_DRAWS) or 1000
    if sum(given is not None for given in (box, ball, mask if image is None else image)) != 1:
        raise InputError("Give an image, or one region by --mask, --box or --ball.")
    if image is None and mask is None:
        mask = _plain_region(box, ball, checks.lengths(options.get("spacing"), "--spacing"))
    scanner = Scanner(mask, **options)
    model = _model(scanner, mask, options) if image is None else scanner._prepare(image)
    settings = scanner._settings
    if model.noise.get("background") == "local":
        options = options | {"background": "local"}
    picked = {"frame": None, "channel": None, "axes": None, "spacing": None}
    searched = model.region.expand(np.ones(model.region.shape, bool))
    scanner = Scanner(Image(searched, model.region.grid, "the region"), **options | picked)
    results = _null_results(
        scanner, model, null_sampler(model, BackgroundOption(dict(options))), runs
    )

    heights, thresholds, p_values = np.array(results).T
    hits = int(np.count_nonzero(p_values <= settings.alpha))
    low = special.betaincinv(hits, runs - hits + 1, 0.025) if hits else 0.0
    high = special.betaincinv(hits + 1, runs - hits, 0.975) if hits < runs else 1.0
    answer = {"rate": hits / runs, "interval": (low, high), "runs": runs, "alpha": settings.alpha}
    answer["threshold"] = thresholds.mean()
    reachable = runs * settings.alpha >= 1
    answer["simulated_threshold"] = np.quantile(heights, 1 - settings.alpha) if reachable else None
    if height is not None:
        b = checks.number(height, "--height", above=0, below=40)
        simulated = simulated_null(scanner._runner.selection.backend, model.plan, settings)
        answer |= {"height": b, "p_value": math.exp(model.plan.null.log_p(b))}
        error = simulated.standard_error(b)
        answer["simulated_p_value"] = None if error is None else math.exp(simulated.log_p(b))
        answer["standard_error"] = error
    described = {"noise": model.noise, "voxels": model.region.voxels, "tail": model.plan.tail}
    scales = model.plan.scales
    described["fwhm"] = scales.fwhm(np.arange(scales.count), model.region.spacing)
    return Answer(plain(answer | described | {"warnings": model.plan.notices}))


def _plain_region(box: Any, ball: float | None, spacing: tuple[float, ...] | None) -> Any:
    lengths = checks.lengths(box, "--box") or (2 * checks.number(ball, "--ball", above=0),) * 3
    steps = per_axis(spacing or (1.0,), len(lengths), "--spacing")
    shape = np.rint(lengths / steps) + (box is None)
    if len(lengths) > 3 or not 2 <= shape.prod() <= _MOST_VOXELS:
        raise InputError(
            f"The region must have one to three axes and 2 to {_MOST_VOXELS:,} voxels. Check its "
            "size and --spacing."
        )
    if box is not None:
        return np.ones(shape.astype(int), bool)
    offsets = np.ix_(*((np.arange(n) - (n - 1) / 2) * h for n, h in zip(shape, steps, strict=True)))
    return sum(offset**2 for offset in offsets) <= (lengths[0] / 2) ** 2


def _model(scanner: Scanner, mask: Any, options: dict[str, Any]) -> Prepared:
    """Prepare a stand-in image, with the noise that the options state or else the default."""
    region = read_image(mask, scanner._settings.spacing, role="mask")
    stated = dict(options)
    if options.get("noise", "gaussian") != "gaussian":
        if BackgroundOption(stated).auto:
            raise InputError("Without an image, give the rate under the null with --background.")
        values = np.zeros(region.grid.shape)
    else:
        stated["noise_sd"] = options.get("noise_sd") or 1
        stated["noise_fwhm"] = 0 if options.get("noise_fwhm") is None else options["noise_fwhm"]
        values = stated["noise_sd"] * np.random.default_rng(0).standard_normal(region.grid.shape)
    image = Image(values, region.grid, "The null image", stated=region.stated)
    return Scanner(mask, **options | stated | {"spacing": options.get("spacing")})._prepare(image)


def _null_results(
    scanner: Scanner, model: Prepared, draw: Sampler, runs: int
) -> list[tuple[float, float, float]]:
    settings, step = scanner._settings, items_at_once(model.plan)
    outcomes: list[tuple[float, float, float]] = []

    def null_image(run: int) -> Image:
        assert model.image is not None
        # A stream apart from that of --inference simulation, which takes the same seed.
        values = draw(np.random.default_rng([settings.seed, run, 1]))
        return replace(model.image, values=model.region.expand(values), notices=(), stated=None)

    def summary(result: Result) -> tuple[float, float, float]:
        return result.stat_max, result.threshold, result.p_value

    with progress("Scanning null images", runs, settings.quiet) as advance:
        for start in range(0, runs, step):
            items = [
                scanner._prepare(null_image(run)) for run in range(start, min(start + step, runs))
            ]
            for _, alike in groupby(items, lambda item: item.plan):
                outcomes += map(summary, scanner._runner.run(list(alike)))
            advance(len(items))
    return outcomes
