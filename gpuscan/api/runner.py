"""From prepared images to their results."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from gpuscan.api.analysis import Analysis
from gpuscan.api.inputs.settings import Settings
from gpuscan.api.recipes.plan import Model, Prepared
from gpuscan.api.recipes.simulation import simulated_null
from gpuscan.api.result import Result
from gpuscan.api.shown import shown_input
from gpuscan.backends.selection import Selection
from gpuscan.inference import fit
from gpuscan.layer import Layer
from gpuscan.options import SIGNS
from gpuscan.search.survey import Survey
from gpuscan.search.sweep import sweep


@dataclass
class Runner:
    command: str
    settings: Settings
    selection: Selection

    def run(self, items: Sequence[Prepared], detailed: bool = False) -> list[Result]:
        """Scan images that share a plan. `detailed` makes a lone image's maps in the same pass."""
        plan, backend = items[0].plan, self.selection.backend
        if self.settings.inference not in (None, "ec") and plan.null.method != "simulation":
            plan.null = simulated_null(backend, plan, self.settings)
        model = plan.model(items, plan.peaks_only)
        layers: Iterable[Layer] = model.layers()
        survey = Survey(backend, SIGNS[plan.tail]) if detailed and not plan.peaks_only else None
        if survey is not None:
            layers = survey.watch(layers)
        if plan.normal and plan.null.refined:
            layers = self._checked(layers, items)
        maxima = sweep(backend, layers, plan.search(plan.null.threshold))
        results = [
            self._analysis(item, model, n).conclude(
                maxima.take(maxima.item == n), plan.null, survey
            )
            for n, item in enumerate(items)
        ]
        for result in results if plan.null.draws else ():
            result.search["standard_error"] = plan.null.standard_error(result.stat_max)
        return results

    def _analysis(self, item: Prepared, model: Model, number: int) -> Analysis:
        plan, null = item.plan, item.plan.null
        noise, warnings = model.review(number)
        if not math.isfinite(null.threshold):
            warnings.append("So few draws make no height significant at this level. Raise --draws.")
        return Analysis(
            self.command,
            self.settings,
            self.selection,
            item.region,
            plan.scales,
            plan.tail,
            lambda: plan.model([item]).layers(),
            item.noise | noise,
            item.options
            | {"noise": item.noise["model"], "inference": null.method, "draws": null.draws},
            item.warnings + plan.notices + warnings,
            item.plateaus,
            plan.correlation,
            functools.partial(model.amplitudes, number),
            plan.spots_only,
            shown_input(item),
            functools.partial(plan.refit, item.data),
            plan.blind(item),
        )

    def _checked(self, layers: Iterable[Layer], items: Sequence[Prepared]) -> Iterator[Layer]:
        """Pass the layers on, and warn where the finest one's Euler characteristic is off."""
        plan, backend = items[0].plan, self.selection.backend
        for number, layer in enumerate(layers):
            if number == 0:
                found = fit.euler_warnings(backend, layer.values, plan.region, plan.scales.low_vox)
                for item, warnings in zip(items, found, strict=True):
                    item.warnings += warnings
            yield layer
