"""What every window scan shares: its options, its choice of null, and its result."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from gpuscan.api.inputs.background import BackgroundOption
from gpuscan.api.inputs.settings import MOST_DRAWS, Settings
from gpuscan.api.result import Result
from gpuscan.arrays import Array
from gpuscan.backends.selection import Selection
from gpuscan.errors import InputError
from gpuscan.image import Grid
from gpuscan.inference.null import Null
from gpuscan.inference.window_null import Maxima, simulated_null
from gpuscan.result.display import Display
from gpuscan.result.record import Details, peak_table
from gpuscan.scales import WidthRange
from gpuscan.theory.tails import Tail

Found = TypeVar("Found")
SIGN = {"both": 0, "positive": 1, "negative": -1}
_DEFAULT_DRAWS = 999


@dataclass(eq=False)
class Request:
    """Checked options, and the parts of the result that are gathered on the way."""

    shape: str
    size: WidthRange | None
    settings: Settings
    background: BackgroundOption
    selection: Selection
    given: dict[str, Any]
    """The options that only some inputs take."""
    warnings: list[str] = field(default_factory=list)
    noise: dict[str, Any] = field(default_factory=dict)
    search: dict[str, Any] = field(default_factory=dict)
    resolved: dict[str, Any] = field(default_factory=dict)
    display: Display = field(default_factory=Display)

    def refuse(self, names: Iterable[str], subject: str) -> None:
        for name in names:
            if self.given[name] is not None:
                raise InputError(
                    f"--{name.replace('_', '-')} does not apply to {subject}; leave it out."
                )

    def tail(self, default: str) -> str:
        self.resolved["tail"] = self.settings.tail or default
        return self.resolved["tail"]

    def draws(self, doubt: str | None) -> int:
        """Return how many simulations the null takes, given a doubt about the formula; or 0."""
        settings = self.settings
        if settings.inference == "ec" or (settings.inference is None and doubt is None):
            return 0
        draws = settings.draws or min(
            max(_DEFAULT_DRAWS, round(10 / settings.alpha) - 1), MOST_DRAWS
        )
        if (draws + 1) * settings.alpha < 1 - 1e-9:
            raise InputError(
                f"{draws:,} draws cannot give a p-value of {settings.alpha:g}. Raise --draws or "
                "--alpha, or pass --inference formula."
            )
        return draws

    def null(
        self, doubt: str | None, formula: Callable[[], Tail], maxima: Maxima, batch: int
    ) -> Null:
        settings, draws = self.settings, self.draws(doubt)
        self.resolved["draws"], self.search["formula_doubt"] = draws or None, doubt
        if draws:
            if settings.inference is None:
                self.warnings.append(
                    f"The formula is not accurate here ({doubt}), so the p-values come from "
                    f"{draws:,} simulations."
                )
            return simulated_null(
                maxima, batch, draws, settings.seed, settings.alpha, settings.quiet
            )
        if doubt is not None:
            self.warnings.append(
                f"The formula's p-values may be off twofold or more here ({doubt}). Use "
                "--inference simulation."
            )
        elif settings.draws:
            self.warnings.append("--draws has no effect without --inference simulation.")
        tail = formula()
        return Null("formula", tail.threshold(settings.alpha), tail.log_p)

    def listed(self, found: Iterable[Found], most: int) -> list[Found]:
        """Return up to `most` windows, strongest first by the stat that is their first field."""
        kept: list[Any] = list(itertools.islice(found, most + 1))
        if len(kept) > most:
            self.warnings.append(
                f"More than {most:,} windows are significant, and only that many are listed. "
                "Check that the baseline and the noise model suit the data."
            )
        return sorted(kept[:most], key=lambda window: -abs(window[0]))

    def on_the_cpu(self, subject: str) -> None:
        if self.selection.backend.name != "cpu":
            self.resolved["backend"] = "cpu"
            self.search["backend_reason"] = f"{subject} have no GPU kernels"

    def result(
        self,
        grid: Grid,
        null: Null,
        strongest: float,
        columns: dict[str, Any],
        maps: Callable[[], dict[str, Array]] = dict,
    ) -> Result:
        shared = {k: v for k, v in vars(self.settings).items() if k not in ("fwhm", "scales")}
        options: dict[str, Any] = shared | {
            "shape": self.shape,
            "inference": null.method,
            "spacing": grid.spacing,
        }
        options |= {"background": self.background.label, "backend": self.selection.backend.name}
        options |= self.resolved
        search = {"shape": self.shape, "unit": grid.unit, "method": null.method}
        columns["flags"] = columns.pop("flags")
        return Result(
            command="windows",
            peaks=peak_table(columns),
            threshold=null.threshold,
            stat_max=strongest,
            p_value=math.exp(null.log_p(np.array(strongest))) if strongest > 0 else 1.0,
            warnings=[*filter(None, [self.selection.warning]), *self.warnings],
            noise=self.noise,
            search=search
            | {"null_quantiles": null.quantiles(), "backend_reason": self.selection.reason}
            | self.search,
            options=options,
            backend=options["backend"],
            grid=grid,
            details=lambda: Details(maps(), None),
            display=self.display,
        )
