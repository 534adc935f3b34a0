"""Group studies with unequal variances, repeated measures, F, the pseudo-t, clusters and TFCE."""

from typing import Any

import numpy as np

import gpuscan
from bench.cells import Cell, Trial
from bench.common import real_noise, real_study, smooth_noise

_SHAPE, _SEARCH = (32, 32), {"fwhm": (3, 9), "scales": 4}


def _p_value(images: Any, rng: np.random.Generator, **options: Any) -> float:
    draws = {} if options.get("inference") == "ec" else {"draws": 100}
    options = draws | {"seed": int(rng.integers(2**31)), "threads": 1, "backend": "cpu"} | options
    return gpuscan.group(images, **options).p_value


def _groups(sizes: tuple[int, ...], ratio: float, covariate: bool = False, **options: Any) -> Trial:
    """The first group has `ratio` times the others' variance."""
    labels = np.repeat(list("abc"[: len(sizes)]), sizes)
    sd = np.where(labels == "a", ratio**0.5, 1)[:, None, None]

    def trial(rng: np.random.Generator) -> float:
        table: dict[str, Any] = {"group": labels}
        images = 5 + sd * smooth_noise(rng, _SHAPE, 3, len(labels))
        if covariate:
            table["age"] = rng.standard_normal(len(labels)) + 0.5 * (labels == "a")
            images += table["age"][:, None, None]
        contrast = "a - b" if len(sizes) == 2 else "group"
        return _p_value(images, rng, design=table, contrast=contrast, **_SEARCH | options)

    return trial


def _repeated(tasks: str, contrast: str, **options: Any) -> Trial:
    """Each subject has a level, a response to each task, and up to three runs of it."""

    def trial(rng: np.random.Generator) -> float:
        runs = rng.integers(1, 4, (14, len(tasks)))
        subject, task = (np.repeat(part.ravel(), runs.ravel()) for part in np.indices(runs.shape))
        level, response = (smooth_noise(rng, _SHAPE, 3, count) for count in (14, runs.size))
        # The first task varies more, so there is no sphericity.
        images = (
            2 * level[subject]
            + (1 + (task == 0))[:, None, None] * response[subject * len(tasks) + task]
        )
        images += smooth_noise(rng, _SHAPE, 3, len(subject))
        table = {
            "subject": subject,
            "task": np.array([*tasks])[task],
            "group": np.where(subject < 6, "x", "y"),
        }
        return _p_value(images, rng, design=table, contrast=contrast, **_SEARCH | options)

    return trial


def _blocks() -> Trial:
    def trial(rng: np.random.Generator) -> float:
        images = smooth_noise(rng, _SHAPE, 3, 16) + 3 * np.repeat(
            smooth_noise(rng, _SHAPE, 3, 4), 4, 0
        )
        table = {"task": list("aaab" * 2 + "abbb" * 2)}
        return _p_value(images, rng, design=table, contrast="a - b", blocks=4, **_SEARCH)

    return trial


def _one_sample(**options: Any) -> Trial:
    return lambda rng: _p_value(smooth_noise(rng, _SHAPE, 3, 12), rng, **_SEARCH | options)


def _real(name: str, part: slice = slice(None), **options: Any) -> Trial:
    """`part` is of the first axis. Twenty draws are the fewest that give an exact 5% test."""
    mask = real_study(name)[1].slicer[part]
    given = {"mask": mask} | ({} if "inference" in options else {"draws": 20}) | options
    return lambda rng: _p_value(real_noise(name, rng)[:, part], rng, **given)


def _cell(name: str, text: str, make: Any, *arguments: Any, **options: Any) -> Cell:
    return Cell(f"design-{name}", text, lambda: make(*arguments, **options), 1000)


_STATISTICS = {
    "pseudo-t": {"variance": "smoothed"},
    "cluster": {"statistic": "cluster"},
    "tfce": {"statistic": "tfce"},
}
CELLS = [
    *(
        _cell(
            f"welch-{ratio:g}{'-age' * age}",
            f"10 against 30; variance ratio {ratio:g}{'; a covariate' * age}",
            _groups,
            (10, 30),
            ratio,
            age,
        )
        for ratio in (0.25, 1, 4)
        for age in (False, True)
    ),
    _cell("welch-even", "6 against 6; variance ratio 4", _groups, (6, 6), 4),
    _cell("welch-small", "5 against 15; variance ratio 4", _groups, (5, 15), 4),
    _cell("welch-ec", "10 against 30; variance ratio 4; ec", _groups, (10, 30), 4, inference="ec"),
    _cell(
        "welch-cluster",
        "10 against 30; variance ratio 4; cluster mass",
        _groups,
        (10, 30),
        4,
        statistic="cluster",
    ),
    _cell("f", "F of 3 groups of 10; one variance", _groups, (10,) * 3, 1, variance="voxel"),
    _cell("f-ec", "the same; ec", _groups, (10,) * 3, 1, variance="voxel", inference="ec"),
    _cell("f-unequal", "F of 8, 12 and 20; variance ratio 4", _groups, (8, 12, 20), 4),
    _cell("f-unequal-ec", "the same; ec", _groups, (8, 12, 20), 4, inference="ec"),
    _cell("repeated", "14 subjects, 2 tasks, 1 to 3 runs of each; task", _repeated, "ab", "a - b"),
    _cell("repeated-between", "the same; 6 subjects against 8", _repeated, "ab", "x - y"),
    _cell("repeated-f", "3 tasks without sphericity; F of task", _repeated, "abc", "task"),
    _cell("repeated-interaction", "the same; F of group by task", _repeated, "abc", "group:task"),
    _cell("matched-ec", "12 subjects; matched; ec", _one_sample, inference="ec"),
    _cell("combined", "12 subjects; height and mass", _one_sample, statistic="combined"),
    _cell("blocks", "4 blocks of 4, each with a level of its own", _blocks),
    *(_cell(name, f"12 subjects; {name}", _one_sample, **how) for name, how in _STATISTICS.items()),
    *(
        _cell(
            f"{name}-{study}",
            f"real noise ({study}), one hemisphere; {name}",
            _real,
            study,
            slice(25),
            scales=2,
            **how,
        )
        for study in ("wager", "words")
        for name, how in _STATISTICS.items()
    ),
    *(
        _cell(
            f"matched-{name}-{study}", f"real noise ({study}); matched; {name}", _real, study, **how
        )
        for study in ("wager", "words")
        for name, how in {"ec": {"inference": "ec"}, "flips": {"scales": 4}}.items()
    ),
]
