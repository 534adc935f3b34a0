"""The search of an effect with residuals, which `group` and ``scan --residuals`` share."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from gpuscan import options
from gpuscan.api.analysis import Analysis
from gpuscan.api.inputs.settings import Settings
from gpuscan.api.result import Result
from gpuscan.arrays import Floats
from gpuscan.backends.selection import Selection
from gpuscan.errors import InputError
from gpuscan.inference.null import Null
from gpuscan.inference.permutation import Permutations
from gpuscan.inference.replicate_tails import pooled_tail, unequal_images_factor
from gpuscan.inference.residual_metric import ResidualMetric
from gpuscan.layer import Layer
from gpuscan.models.replicates import Components, ReplicateModel, Smoothed
from gpuscan.models.smoother import Smoother
from gpuscan.progress import progress
from gpuscan.region import Region
from gpuscan.result.display import input_display
from gpuscan.scales import FWHM_PER_SIGMA, choose_scales, width_to_sigma_vox
from gpuscan.search.survey import Survey
from gpuscan.search.sweep import Search, sweep
from gpuscan.theory.siegmund_worsley import ec_tail
from gpuscan.theory.tails import Tail

_SAMPLE_VOXELS = 4000
_USUAL_LEVEL = 0.05


@dataclass
class ReplicatedSearch:
    command: str
    settings: Settings
    selection: Selection
    region: Region
    components: Components
    noise_fwhm: tuple[float, ...] | None
    pooled: bool = False
    one_sample: Floats | None = None
    """For a plain one-sample test: the matrix that turns the components back into the images."""

    def __post_init__(self) -> None:
        region, settings = self.region, self.settings
        if self.noise_fwhm is None:
            self.noise_vox = self.components.noise_width(region)
        else:
            self.noise_vox = width_to_sigma_vox(self.noise_fwhm, region, "--noise-fwhm")
        self.scales, self.notices = choose_scales(
            region, settings.fwhm, settings.scales, self.noise_vox
        )
        self.tail = settings.tail or "both"
        self.signs = options.SIGNS[self.tail]

    @property
    def least_df_for_ec(self) -> int:
        """A t field is infinite somewhere unless it has more than the search has dimensions."""
        return len(self.region.shape) + (self.scales.count > 1) + 1

    def _formula(self, whole: Floats, each: Floats) -> Tail:
        df, tails, rule = self.components.df, len(self.signs), self.settings.p_rule
        if self.pooled:
            return pooled_tail(whole, each, df, tails, rule)
        tail = ec_tail(whole, df, tails=tails, rule=rule)
        if self.one_sample is None:
            return tail
        sample = self.components.values.reshape(len(self.one_sample), -1)
        images = self.one_sample @ sample[:, self.region.sample(_SAMPLE_VOXELS)]
        factor = unequal_images_factor(images, tail.threshold(_USUAL_LEVEL))
        return tail if factor == 1 else ec_tail(factor * whole, df, tails=tails, rule=rule)

    def run(
        self,
        permutations: Permutations | None,
        noise: dict[str, Any],
        resolved: dict[str, Any],
        warnings: list[str],
        detailed: bool,
    ) -> Result:
        """Search, with p-values from `permutations` if given, else from the EC formula."""
        backend, region, scales = self.selection.backend, self.region, self.scales
        df = None if self.pooled else self.components.df
        if permutations is None and self.components.df < self.least_df_for_ec:
            other = ", or use --inference permutation" if self.command == "group" else ""
            raise InputError(
                f"{self.components.df:g} residual degrees of freedom are too few for the EC "
                f"formula, which needs {self.least_df_for_ec} for this search. Add images{other}."
            )
        smoother = Smoother(backend, region, scales, self.noise_vox, keep_bytes=0)
        model = ReplicateModel(smoother, self.components, self.pooled)
        metric = ResidualMetric(backend, region) if detailed or permutations is None else None
        refine_t = permutations is None and df is not None

        def null(observed: float | None = None) -> Null:
            whole, each = (None, None) if metric is None else metric.curvatures()
            if permutations is not None:
                found = permutations.null(self.settings.alpha, observed)
                return replace(found, curvatures=whole, layer_curvatures=each)
            assert whole is not None and each is not None
            tail = self._formula(whole, each)
            return Null(
                "ec", tail.threshold(self.settings.alpha), tail.log_p, True, df, whole, each
            )

        title = "Smoothing" if permutations is None else f"{permutations.draws:,} draws"
        with progress(f"{title}, by scale", scales.count, self.settings.quiet) as advance:

            def observe(smoothed: Smoothed) -> None:
                for observer in (metric, permutations):
                    if observer is not None:
                        observer.observe(smoothed)
                advance(1)

            # The first layer's threshold is below the final one, so it can serve as the floor.
            layers = model.layers(observe, refine_t)
            first = iter([next(layers)])
            floor = min(null().threshold * (1 - 1e-4), 1e6)
            survey = Survey(backend, self.signs) if detailed else None
            stream: Iterable[Layer] = chain(first, layers)
            search = Search(
                region, scales, self.signs, floor, permutations is None, df=df if refine_t else None
            )
            maxima = sweep(backend, stream if survey is None else survey.watch(stream), search)
        final = null(float(maxima.height[0]))
        if permutations is None and not math.isfinite(final.threshold):
            warnings = [*warnings, "No height can be significant at this level. Add images."]
        widths = self.noise_vox * region.spacing * FWHM_PER_SIGMA
        noise = noise | {"df": self.components.df, "fwhm": widths}
        noise |= {"fwhm_estimated": self.noise_fwhm is None}
        unit = float(self.components.unit)
        analysis = Analysis(
            self.command,
            self.settings,
            self.selection,
            region,
            scales,
            self.tail,
            model.layers,
            noise,
            resolved | {"noise_fwhm": widths, "inference": final.method},
            warnings + self.notices,
            shown=functools.partial(
                input_display, "Effect", region, self.components.values[0], lambda v: v * unit
            ),
        )
        return analysis.conclude(maxima, final, survey)
