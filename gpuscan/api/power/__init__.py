"""`power`: the chance of finding a signal, or what it takes to find one."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from gpuscan import options
from gpuscan.answer import Answer
from gpuscan.api.inputs.geometry import read_geometry
from gpuscan.api.inputs.output import Output
from gpuscan.api.power.plan import MOST_AMPLITUDE, MOST_SUBJECTS, PowerPlan
from gpuscan.api.power.table import Question, comparison
from gpuscan.errors import InputError
from gpuscan.io.result_files import staged, write_tsv
from gpuscan.result.record import plain

_FILES = ("power.json", "power.tsv", "power.svg")
# Equation (5.15) takes the signal to make one peak, which a far narrower kernel does not see.
_TRUSTED_RATIO = 2.5


class Power(Answer):
    """An `Answer` that can draw its table."""

    def plot(self, ax: Any = None) -> Any:
        """Draw the search against the fixed width with matplotlib, and return the figure."""
        from gpuscan.reporting.power import plot_power

        return plot_power(self, ax)


def power(
    *,
    mask: Any = None,
    box: Any = None,
    ball: float | None = None,
    hemisphere: float | None = None,
    sphere_surface: float | None = None,
    volumes: Any = None,
    resels: Any = None,
    fwhm: Any = None,
    sigma: Any = None,
    spacing: Any = None,
    signal_fwhm: float | None = None,
    fixed_fwhm: float | None = None,
    amplitude: float | None = None,
    power: float | None = None,
    effect: float | None = None,
    subjects: int | None = None,
    variance: str = "voxel",
    alpha: float = 0.05,
    tail: str | None = None,
    p_rule: str = "poisson",
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Power:
    """Return the power of a search, or the amplitude or the number of subjects for a power.

    Parameters
    ----------
    mask, box, ball, hemisphere, sphere_surface, volumes, resels, fwhm, sigma, spacing
        The region and the widths searched, as for `threshold`.
    signal_fwhm, fixed_fwhm
        The signal's width, and the one width that the search is compared with. Both are by default
        the geometric middle of the range.
    amplitude
        ξ: the z that the signal is expected to reach at its own place and width. Gives the power.
    power
        The power wanted. Gives the amplitude; or with `effect`, the number of subjects.
    effect, subjects, variance
        For a one-sample or paired `group` study: the ξ of one subject, which is Cohen's d after
        smoothing to the signal's width; their number; and ``"voxel"`` or ``"pooled"``.
    alpha, tail, p_rule
        As for `scan`.
    output, overwrite
        A folder for ``power.json``, ``power.tsv`` and ``power.svg``.

    Returns
    -------
    Answer
        With ``power``, ``amplitude``, ``subjects``, ``effect`` and ``threshold``; and ``table``,
        which sets the search against the fixed width for several signals. ``plot()`` draws that.

    Examples
    --------
    >>> from gpuscan.api.power import power
    >>> round(power(hemisphere=70, fwhm=(7, 34), signal_fwhm=12, power=0.8).amplitude, 2)
    5.5
    """
    given = dict(locals())
    geometry, destination = read_geometry(given), Output.take(given)
    if signal_fwhm is not None and fwhm is None and sigma is None:
        raise InputError("--signal-fwhm needs the width that the resels refer to; add --fwhm.")
    tail = options.choice(tail, "--tail", (None, *options.SIGNS)) or "both"
    own_variance = options.choice(variance, "--variance", ("voxel", "pooled")) == "voxel"
    alpha = options.number(alpha, "--alpha", above=0, below=1)
    search = PowerPlan(geometry, alpha, len(options.SIGNS[tail]), p_rule, own_variance)
    question = _question(amplitude, power, effect, subjects, search.least_subjects)
    signal = _width(signal_fwhm, "--signal-fwhm", search)
    fixed = search.fixed_at(_width(fixed_fwhm, "--fixed-fwhm", search))
    found = question.answer(search, signal)
    if not np.isfinite(found[question.unknown]):
        raise InputError(
            f"That power is out of reach, even with {MOST_SUBJECTS:,} subjects or an amplitude of "
            f"{MOST_AMPLITUDE:,.0f}. Raise --effect or --subjects, or search nearer --signal-fwhm."
        )
    values = found | {
        "solved_for": question.unknown,
        "threshold": search.threshold(found["subjects"]),
    }
    values |= {"signal_fwhm": signal, "fixed_fwhm": fixed.widths[0], "alpha": alpha, "tail": tail}
    values |= {"p_rule": p_rule, "variance": found["subjects"] and variance, **geometry.describe()}
    values |= {"table": comparison(question, search, fixed, signal)}
    answer = Power(plain(values), warnings=_warnings(search, signal))
    if destination.folder is not None:
        _save(answer, destination.folder, overwrite)
    return answer


def _question(amplitude: Any, power: Any, effect: Any, subjects: Any, least: int) -> Question:
    subjects = options.whole(subjects, "--subjects", least=least, most=MOST_SUBJECTS)
    sizes = [(amplitude, "--amplitude"), (effect, "--effect")]
    amplitude, effect = (
        None if size is None else options.number(size, flag, above=0, below=MOST_AMPLITUDE)
        for size, flag in sizes
    )
    power = None if power is None else options.number(power, "--power", above=0, below=1)
    count = sum(value is not None for value in (power, effect, subjects))
    if not (count == 0 if amplitude else count == 2 or (count == 1 and power)):
        raise InputError(
            "Give --amplitude or --power; or for a group, two of --power, --effect and --subjects."
        )
    return Question(amplitude, power, effect, subjects)


def _width(value: Any, flag: str, search: PowerPlan) -> float:
    low, high = search.widths
    if value is None:
        return math.sqrt(low * high)
    return options.number(value, flag, above=low / 1000, below=high * 1000)


def _warnings(search: PowerPlan, signal: float) -> list[str]:
    low, high = search.widths
    if signal > high * _TRUSTED_RATIO:
        return [
            f"The signal is {signal / high:.1f} times as wide as the widest kernel, where the "
            "approximation is rough. Raise --fwhm, which will also raise the power."
        ]
    if low < high and not low * 0.999 <= signal <= high * 1.001:
        return ["The signal's width is outside the range searched, so the nearest end is counted."]
    return []


def _save(answer: Power, output: Path, overwrite: bool) -> None:
    from gpuscan.reporting.power import save_power

    with staged(output, overwrite, _FILES.__contains__) as folder:
        (folder / "power.json").write_text(json.dumps(answer, indent=1) + "\n", encoding="utf-8")
        write_tsv(folder / "power.tsv", [*answer.table[0]], [row.values() for row in answer.table])
        save_power(answer, folder / "power.svg")
