"""Group studies, by the formula and by permutation."""

import functools
from typing import Any

import numpy as np

import gpuscan
from bench.cells import Cell, Trial, regions
from bench.common import long_tailed_noise, real_study, smooth_noise
from gpuscan.arrays import Floats

_DRAWS = 200


def _varying(rng: np.random.Generator, shape: tuple[int, ...], fwhm: float, count: int) -> Floats:
    """Noise whose width and size both triple along an axis."""
    ramp = np.linspace(0, 1, shape[-1], dtype=np.float32)
    rough, smooth = (smooth_noise(rng, shape, width, count) for width in (fwhm, 3 * fwhm))
    return (1 + 2 * ramp) * (np.sqrt(1 - ramp) * rough + np.sqrt(ramp) * smooth)


_NOISES = {"Gaussian": smooth_noise, "long-tailed": long_tailed_noise, "varying": _varying}


def _p_value(images: Floats, rng: np.random.Generator, **options: Any) -> float:
    seed = int(rng.integers(2**31))
    return gpuscan.group(
        images, draws=_DRAWS, seed=seed, threads=1, backend="cpu", kernel="gaussian", **options
    ).p_value


def _cell(inference: str, count: int, noise: str, where: str, **options: Any) -> Cell:
    def make() -> Trial:
        mask = regions.region(where)
        given = options | {"mask": mask, "inference": inference}
        return lambda rng: _p_value(_NOISES[noise](rng, mask.shape, 3, count), rng, **given)

    name = "-".join(["group", inference[:4], str(count), noise[:4].lower(), *options.values()])
    extra = "".join(f"; {key} {value}" for key, value in options.items())
    text = f"{count} subjects, {inference}; {regions.describe(where)}; {noise} noise, FWHM 3{extra}"
    return Cell(name, text, make, 2000 if count <= 12 and noise == "Gaussian" else 1000)


def _regression() -> Trial:
    def trial(rng: np.random.Generator) -> float:
        age = rng.standard_normal(20)
        table = {"age": age, "score": age + rng.standard_normal(20)}
        images = smooth_noise(rng, (48, 48), 3, 20) + 5 + 2 * age[:, None, None]
        return _p_value(images, rng, design=table, contrast="score", inference="permutation")

    return trial


def _first_level(correlation: float, kept: int | None = None) -> Trial:
    """A block design of 80 frames, fitted by least squares after each voxel's own whitening."""
    frames, mask = 80, regions.region("disc")
    time = np.arange(frames)
    drifts = np.cos(np.pi * np.outer(time + 0.5, np.arange(4)) / frames)
    design, df = np.column_stack([time // 10 % 2, drifts]), frames - 5

    def trial(rng: np.random.Generator) -> float:
        series = _varying(rng, mask.shape, 3, frames).astype(np.float64)
        t, residuals = np.empty(mask.shape), np.empty_like(series)
        for row, rho in enumerate(np.linspace(0, correlation, len(mask))):
            # Whitened AR(1) noise is white again, so only the design needs filtering.
            whitened = design - rho * np.vstack([0 * design[0], design[:-1]])
            inverse = np.linalg.pinv(whitened)
            residuals[:, row] = series[:, row] - whitened @ (inverse @ series[:, row])
            t[row] = inverse[0] @ series[:, row] / np.linalg.norm(inverse[0])
        sd = np.sqrt(np.sum(residuals**2, axis=0) / df)
        if kept:
            residuals = residuals[np.linspace(0, frames - 1, kept).astype(int)] / sd
        return gpuscan.scan(
            t / sd,
            residuals=residuals,
            stat="t",
            df=df,
            mask=mask,
            threads=1,
            backend="cpu",
            kernel="gaussian",
        ).p_value

    return trial


def _real(inference: str) -> Trial:
    images, mask = real_study("wager")
    return lambda rng: _p_value(
        images * rng.choice([-1, 1], (len(images), 1, 1, 1)), rng, mask=mask, inference=inference
    )


CELLS = [
    *(
        _cell(inference, count, noise, "ball" if (count == 12) == (inference == "ec") else "disc")
        for inference in ("ec", "permutation")
        for count in (12, 30)
        for noise in _NOISES
    ),
    _cell("ec", 101, "long-tailed", "disc"),
    _cell("ec", 9, "Gaussian", "ball", variance="pooled"),
    Cell(
        "group-regression",
        "20 subjects, permutation; a correlated nuisance; 48² box",
        _regression,
        1000,
    ),
    Cell(
        "residuals-whole",
        "t map with 80 residual images, whitened for AR(1) of 0 to 0.5; disc; varying noise",
        functools.partial(_first_level, 0.5),
        1000,
    ),
    Cell(
        "residuals-subset",
        "the same with 32 standardised residual images",
        functools.partial(_first_level, 0.5, 32),
        1000,
    ),
    *(
        Cell(
            f"group-{inference[:4]}-real",
            f"30 real contrast images (Wager et al. 2008) with random signs, {inference}",
            functools.partial(_real, inference),
            1000,
        )
        for inference in ("ec", "permutation")
    ),
]
