"""From a model's layers and maxima to a `Result`, in the same way for every model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuscan.api.inputs.settings import Settings
from gpuscan.api.maps import voxel_maps
from gpuscan.api.result import Result
from gpuscan.arrays import Array, Floats, Mask
from gpuscan.backends.protocol import EULER_THRESHOLDS
from gpuscan.backends.selection import Selection
from gpuscan.inference.null import Null
from gpuscan.layer import Layer
from gpuscan.options import SIGNS
from gpuscan.region import Region
from gpuscan.result.display import Display
from gpuscan.result.intervals import Regions, confidence_regions
from gpuscan.result.record import Details, EulerCurves, peak_columns, peak_table
from gpuscan.scales import FWHM_PER_SIGMA, Scales
from gpuscan.search.distinct import distinct
from gpuscan.search.fields import differentiated
from gpuscan.search.overlaps import Correlation, gaussian_correlation
from gpuscan.search.plateaus import merge_plateaus
from gpuscan.search.survey import Survey
from gpuscan.search.sweep import Maxima
from gpuscan.theory.marginals import log_upper_tail, t_to_z
from gpuscan.theory.siegmund_worsley import expected_ec

# A spot three times as long as it is wide still has about this much.
_LEAST_ROUNDNESS = 0.2


@dataclass
class Analysis:
    """One item's search, with all that its result needs to say."""

    command: str
    settings: Settings
    selection: Selection
    region: Region
    scales: Scales
    tail: str
    layers: Callable[[], Iterator[Layer]]
    """Makes this item's layers anew, for the parts of the result that are computed on demand."""
    noise: dict[str, Any]
    options: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    image: Array | None = None
    """The data on the region's box, where plateaus in them should count as one peak."""
    correlation: Correlation = gaussian_correlation
    amplitudes: Callable[[Maxima], Floats] = lambda peaks: peaks.amplitude
    spots_only: bool = False
    shown: Callable[..., Display] | None = None
    refit: Callable[[Maxima], Maxima] = lambda peaks: peaks
    blind: Mask | None = None
    """On the region's box: where a peak is only the rim of a saturated patch."""

    def conclude(self, maxima: Maxima, null: Null, survey: Survey | None = None) -> Result:
        """Return the result of `maxima`, highest first. `survey` saves a second sweep."""
        region, scales, settings = self.region, self.scales, self.settings
        found = self._signals(maxima, null)
        regions = confidence_regions(found, null, region, scales, self.spots_only)
        warnings = [*filter(None, [self.selection.warning]), *self.warnings]
        ends = [
            sigma * region.spacing * FWHM_PER_SIGMA for sigma in (scales.low_vox, scales.high_vox)
        ]
        return Result(
            command=self.command,
            peaks=peak_table(self._columns(found, null, regions)),
            threshold=null.threshold,
            stat_max=float(maxima.height[0]),
            p_value=float(np.exp(null.log_p(maxima.height[0]))),
            warnings=warnings,
            noise=self.noise,
            search={
                "voxels": region.voxels,
                "axes": region.axes,
                "unit": region.grid.unit,
                "fwhm": scales.fwhm(np.arange(scales.count), region.spacing),
                "method": null.method,
                "field": "z" if null.df is None else "t",
                "df": null.df,
                "refined": null.refined,
                "curvatures": null.curvatures,
                "null_quantiles": null.quantiles(),
                "backend_reason": self.selection.reason,
            },
            options=vars(settings)
            | {"fwhm": ends, "scales": scales.count, "tail": self.tail}
            | {"spacing": region.grid.spacing, "backend": self.selection.backend.name}
            | {"threads": getattr(self.selection.backend, "threads", None)}
            | self.options,
            backend=self.selection.backend.name,
            grid=region.grid,
            details=lambda: self._details(found, null, survey),
            fields=lambda: differentiated(self.selection.backend, self.layers(), region, scales),
            display=self._display(found, regions),
        )

    def _display(self, found: Maxima, regions: Regions) -> Display:
        display = Display()
        if self.shown is not None:
            centres = self.region.grid_points(found.position)
            display = self.shown(centres=centres, sigma_vox=self.scales.sigma_vox(found.layer))
        display.regions = regions.shapes
        return display

    def _signals(self, maxima: Maxima, null: Null) -> Maxima:
        found = maxima.take(maxima.height >= null.threshold)
        if self.spots_only:
            found = self._spots(found)
        if self.image is not None:
            found = merge_plateaus(found, self.image, self.scales.sigma_vox(found.layer))
        found = self.refit(found)
        score, threshold = found.score, null.threshold * found.score / found.stat
        if null.df is not None and len(score):
            score, threshold = t_to_z(score, null.df), t_to_z(null.threshold, null.df)
        sigma = self.scales.sigma_vox(found.layer)
        return found.take(
            distinct(score, found.position, sigma, found.shoulder, threshold, self.correlation)
        )

    def _spots(self, found: Maxima) -> Maxima:
        is_spot = found.roundness >= _LEAST_ROUNDNESS
        if self.blind is not None:
            is_spot &= ~self.blind[tuple(np.rint(found.position).astype(int).T)]
        if ridges := np.count_nonzero(~is_spot & ~found.shoulder):
            self.warnings.append(
                f"High places along edges or ridges of the picture ({ridges:,} in all) are no "
                "spots, and are not listed."
            )
        return found.take(is_spot)

    def _columns(self, found: Maxima, null: Null, regions: Regions) -> dict[str, Any]:
        region, scales = self.region, self.scales
        searched = scales.count > 1
        single = np.exp(log_upper_tail(found.height, null.df))
        columns = peak_columns(
            region.grid,
            stat=found.stat,
            log_p=null.log_p(found.height),
            p_unc=np.minimum(len(SIGNS[self.tail]) * single, 1),
            fwhm=scales.fwhm(found.layer, region.spacing),
            points=region.grid_points(found.position),
            amplitude=self.amplitudes(found),
            flags={
                "edge": region.near_edge(found.position, scales.sigma_vox(found.layer)),
                "min_width": searched & (found.layer <= 0),
                "max_width": searched & (found.layer >= scales.count - 1),
                "no_region": regions.missing,
            },
        )
        return columns | regions.columns

    def _details(self, found: Maxima, null: Null, survey: Survey | None) -> Details:
        region, signs = self.region, SIGNS[self.tail]
        if survey is None:
            survey = Survey(self.selection.backend, signs)
            profiles = self._profiles(found, survey.watch(self.layers()))
        else:
            profiles = self._profiles(found, self.layers()) if len(found.stat) else None
        widths = self.scales.fwhm(np.arange(self.scales.count), region.spacing)
        maps = voxel_maps(*survey.extreme(), widths, self.tail, null.threshold)
        # A peak can pass the threshold between voxels only.
        maps["significant"][tuple(np.rint(found.position).astype(np.int64).T)] = 1

        def expected(curvatures: Floats | None) -> Floats:
            if curvatures is None:
                return np.full(len(EULER_THRESHOLDS), np.nan)
            return expected_ec(curvatures, EULER_THRESHOLDS, null.df)

        each = [None] * len(widths) if null.layer_curvatures is None else null.layer_curvatures
        curves = EulerCurves(
            EULER_THRESHOLDS.copy(),
            survey.ec,
            expected(null.curvatures),
            np.array(survey.layer_ec),
            np.array([expected(curvatures) for curvatures in each]),
        )
        maps = {name: region.expand(values) for name, values in maps.items()}
        return Details(maps, curves, profiles)

    def _profiles(self, found: Maxima, layers: Iterator[Layer]) -> Floats | None:
        """Run through `layers`; return (peaks, layers): each at the voxel nearest to each peak."""
        at = self.region.flat(np.rint(found.position).astype(np.int64))
        gather = self.selection.backend.gather
        columns = [gather(layer.values, at) if len(at) else at for layer in layers]
        return np.column_stack(columns) if len(at) else None
