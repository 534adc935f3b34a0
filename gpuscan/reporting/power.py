"""The figure of `gpuscan.power`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpuscan.reporting.figures import Chart, Rule, Series
from gpuscan.reporting.palette import INK
from gpuscan.reporting.plot import draw_chart
from gpuscan.result.formatting import widths_text

_LOOK: dict[str, Any] = {"figsize": (6, 3.8), "layout": "constrained"}


def plot_power(answer: Mapping[str, Any], ax: Any = None) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(**_LOOK).subplots()
    widths, searched, fixed = np.array([[*row.values()] for row in answer["table"]], float).T
    searched_name = " to ".join(dict.fromkeys(map(widths_text, answer["fwhm"])))
    series = [
        Series(f"FWHM {searched_name} searched", widths, searched),
        Series(f"FWHM {answer['fixed_fwhm']:.3g} only", widths, fixed, "dashed", INK),
    ]
    unknown, rules = answer["solved_for"], [Rule("x", answer["signal_fwhm"], "the signal")]
    label = "Power" if unknown == "power" else f"{unknown.capitalize()} needed"
    draw_chart(ax, Chart("The signal's FWHM", label, series, rules, log_x=True))
    ax.set_ylim(0, 1.02 if unknown == "power" else None)
    return ax.figure


def save_power(answer: Mapping[str, Any], path: Path) -> None:
    plot_power(answer, Figure(**_LOOK).subplots()).savefig(path, metadata={"Date": None})
