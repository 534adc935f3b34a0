"""``scan --residuals``: a first-level map, with its noise taken from that model's residuals."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuscan import options
from gpuscan.api.inputs.masking import MaskOption, label
from gpuscan.api.inputs.settings import Settings, take_pick
from gpuscan.api.inputs.statistic import StatisticOption
from gpuscan.api.replicates.search import ReplicatedSearch
from gpuscan.api.result import Result
from gpuscan.arrays import Floats
from gpuscan.backends.selection import select_backend
from gpuscan.errors import InputError
from gpuscan.image import Image
from gpuscan.io.align import require_same_grid
from gpuscan.io.series import read_series
from gpuscan.io.stack import read_image
from gpuscan.models.noise import median_spread
from gpuscan.models.replicates import Components, narrowed
from gpuscan.models.transform import through_table
from gpuscan.region import Region
from gpuscan.theory.marginals import t_to_z, z_to_t

_UNUSED = {"noise": "gaussian", "background": "auto", "inference": "ec"} | dict.fromkeys(
    ["noise_sd", "exposure", "psf_fwhm", "draws"]
)
_SAMPLED_VALUES = 2_000_000
# A correlation ρ from frame to frame costs a share of about 2ρ² of the degrees of freedom.
_SERIAL_CORRELATION = 0.15
_STANDARDISED_SPREAD = 0.2


def scan_with_residuals(
    source: Any, residuals: Any, given: dict[str, Any], detailed: bool
) -> Result:
    """Smooth the effect and the residuals alike, which gives a t field at every width."""
    for name, default in _UNUSED.items():
        if not (given[name] is None or (isinstance(given[name], str) and given[name] == default)):
            option = name.replace("_", "-")
            raise InputError(f"--residuals describe the noise; leave out --{option}.")
    settings = Settings.take(given)
    mask = MaskOption(given["mask"], settings.spacing)
    own_width = options.lengths(given["noise_fwhm"], "--noise-fwhm", zero=True)
    statistic = StatisticOption(given, df_optional=True)
    selection = select_backend(settings.backend, settings.threads)
    image = mask.placed(read_image(source, settings.spacing, pick=take_pick(given)))
    stat, df = statistic.of(image)

    region, warnings = mask.region(image)
    region, values = _read(residuals, settings.spacing, image, region, warnings)
    count = len(values) - 1
    voxels = region.sample(max(_SAMPLED_VALUES // count, 4 * count))
    sample = values.reshape(len(values), -1)[:, voxels].astype(np.float64)
    warnings += _series_warnings(sample[1:])
    if stat is None:
        _require_unit_spread(sample[0], image.name)
        stat = "t"
        warnings.append(
            "The header states no statistic type, so the map is taken to be t, which is the "
            "cautious reading. For a z map pass --stat z."
        )
    if df is None:
        df = _rank(sample[1:])
        warnings.append(
            f"No degrees of freedom are stated, so the residuals' rank, {df}, stands in for them. "
            "Pass --df N with the model's own."
        )
    components = _with_effect(values, region, stat, df)

    search = ReplicatedSearch("scan", settings, selection, region, components, own_width)
    noise = {"model": "residuals", "images": count, "stat": stat}
    resolved = {"image": label(source), "mask": mask.label, "residuals": label(residuals)}
    return search.run(None, noise, resolved | {"stat": stat, "df": df}, warnings, detailed)


def _read(
    sources: Any, spacing: tuple[float, ...] | None, image: Image, region: Region, notes: list[str]
) -> tuple[Region, Floats]:
    """Return the voxels that have residuals; and on their box the map, then the residuals."""
    items = [region.crop(image.values).astype(np.float32)]
    lowest, highest = np.full(region.shape, np.inf), np.full(region.shape, -np.inf)
    for frame in read_series(sources, spacing, "residual image"):
        items.append(region.crop(require_same_grid(frame, image).values).astype(np.float32))
        lowest, highest = np.minimum(lowest, items[-1]), np.maximum(highest, items[-1])
    if len(items) < 3:
        raise InputError("--residuals needs the model's whole series: a 4-D file, or many files.")
    usable = np.isfinite(lowest) & np.isfinite(highest) & (highest > lowest)
    usable &= True if region.mask is None else region.mask
    if (kept := np.count_nonzero(usable)) < 2:
        raise InputError(
            f"The residuals are constant or missing wherever {image.name} has data. Check that "
            "both come from one model."
        )
    if kept < region.voxels:
        notes.append(f"{region.voxels - kept:,} voxels have no residuals and are left out.")
    if np.mean((lowest[usable] >= 0) | (highest[usable] <= 0)) > 0.9:
        raise InputError(
            "The --residuals never change sign in most voxels, so they look like the data and "
            "not like a model's residuals. Give those, such as FSL's res4d or SPM's Res images."
        )
    size = np.median(highest[usable] - lowest[usable])
    region, values = narrowed(region, usable, items)
    values[1:] /= size
    return region, values


def _with_effect(values: Floats, region: Region, stat: str, df: float) -> Components:
    """Turn the map in ``values[0]`` into the effect, by multiplying it by its standard error."""
    components = Components(values, min(df, len(values) - 1), 1.0)
    error = np.sqrt(np.einsum("i...,i...->...", values[1:], values[1:]) / components.df)
    typical = float(np.sqrt(np.mean(error[error > 0] ** 2)))
    if components.df == df:
        heights = values[0] if stat == "t" else through_table(lambda z: z_to_t(z, df), values[0])
        values[0] = heights * error
    elif components.variance_spread(region) <= _STANDARDISED_SPREAD:
        # SPM keeps a subset, already divided by the standard error from the whole series.
        heights = values[0] if stat == "z" else through_table(lambda t: t_to_z(t, df), values[0])
        values[0] = heights * typical
    else:
        raise InputError(
            f"There are {len(values) - 1} residual images, but the map has {df:g} degrees of "
            "freedom. Give the residuals of every run, or standardised ones as SPM writes them."
        )
    return replace(components, unit=1 / typical)


def _rank(residuals: Floats) -> int:
    unit = residuals / np.linalg.norm(residuals, axis=0)
    eigenvalues = np.linalg.eigvalsh(unit @ unit.T)
    # Whitening that differs by voxel leaks a little into the model's own directions.
    least = max(0.02 * np.median(eigenvalues), 1e-10 * eigenvalues[-1])
    return int(np.sum(eigenvalues > least))


def _series_warnings(residuals: Floats) -> list[str]:
    lagged = np.sum(residuals[1:] * residuals[:-1], axis=0) / np.sum(residuals**2, axis=0)
    if (correlation := float(np.mean(lagged))) <= _SERIAL_CORRELATION:
        return []
    return [
        f"Successive residuals correlate at {correlation:.2f}, so p-values may be too small. Fit "
        "a model of the autocorrelation, and give its whitened residuals."
    ]


def _require_unit_spread(heights: Floats, name: str) -> None:
    if not 0.6 < (spread := float(median_spread(heights))) < 2.5:
        raise InputError(
            f"{name} states no statistic type, and with a spread of {spread:.3g} it looks like no "
            "z or t map. --residuals needs one; if this is one, pass --stat."
        )
