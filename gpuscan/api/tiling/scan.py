"""The passes that make up a scan in tiles: the region, the noise, the guard, then the maxima."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from gpuscan.api.analysis import Analysis
from gpuscan.api.inputs.background import BackgroundOption
from gpuscan.api.inputs.companion import Companion
from gpuscan.api.inputs.masking import MaskOption
from gpuscan.api.recipes.local import LocalRecipe
from gpuscan.api.recipes.plan import Plan
from gpuscan.api.recipes.steps import Recipe
from gpuscan.api.result import Result
from gpuscan.api.runner import Runner
from gpuscan.api.tiling import work
from gpuscan.api.tiling.layout import Tile
from gpuscan.api.tiling.maps import tiled_details
from gpuscan.api.tiling.passes import Mapper, Passes
from gpuscan.api.tiling.sources import Source, beside
from gpuscan.errors import EmptyRegionError, InputError
from gpuscan.image import Grid, Image
from gpuscan.models.noise import SPREAD_SAMPLE
from gpuscan.region import Region
from gpuscan.result.display import Preview, averaged, block_sizes, close_ups
from gpuscan.scales import FWHM_PER_SIGMA, choose_scales
from gpuscan.search.sweep import Maxima

_CLOSE_UP_FWHMS = 4


def scan_in_tiles(
    source: Source,
    runner: Runner,
    recipe: Recipe,
    mask: MaskOption,
    given: dict[str, Any],
    memory: float,
    mapper: Mapper | None,
) -> Result:
    """`given` has the noise model's options, from which each tile makes its own recipe."""
    settings, header = runner.settings, source.stack.header(source.frame)
    if settings.inference == "simulation":
        raise InputError(
            f"{header.name} must be scanned in tiles, which --inference simulation cannot do. "
            "Leave that out, or raise --memory."
        )
    if mask.file is not None:
        own = Source((mask.file.source, None, "mask")).stack.header(0)
        header = mask.placed(header, mask.respaced(own))
    options, warnings = _tile_options(given, mask, header)
    blank = replace(header, values=np.zeros(0))
    template = work.Task(settings, options, source, blank, (), Tile((), ()))
    passes = Passes(
        template, Region.of(header.grid, None), memory, recipe.BYTES_PER_VOXEL, mapper or map
    )

    recipe = recipe.for_image(header, functools.partial(passes.gather, work.glance))
    if isinstance(recipe, LocalRecipe):
        options["background"] = "local"
    elif given.get("noise", "gaussian") == "gaussian" and BackgroundOption(dict(given)).auto:
        options["background"] = 0.0
    region = _whole_region(passes, header, warnings)
    passes = replace(passes, region=region)
    estimate = recipe.estimate(
        header,
        region,
        functools.partial(passes.gather, work.values_at),
        lambda: np.sum([part for _, part in passes.over(work.totals, "Counting")], axis=0),
    )
    plan = recipe.outline(region, estimate)

    settled = work.Settled(_sendable(plan), estimate, region.shape)
    passes = passes.with_reach(plan.reach * plan.scales.high_vox)
    if plan.guarded:
        measuring = replace(passes, template=replace(template, settled=settled))
        seen = measuring.gather(work.layers_at, region.sample(SPREAD_SAMPLE))
        settled = settled._replace(seen=seen)
    passes = replace(passes, template=replace(template, settled=settled))
    found, reviews, doubts = zip(
        *(one for _, one in passes.over(work.maxima, "Scanning")), strict=True
    )
    maxima = Maxima(*map(np.concatenate, zip(*found, strict=True)))

    resolved = {
        "noise": estimate.noise["model"],
        "inference": plan.null.method,
        "tiles": len(found),
    }
    result = Analysis(
        "scan",
        settings,
        runner.selection,
        region,
        plan.scales,
        plan.tail,
        lambda: iter(()),
        estimate.noise | reviews[0],
        estimate.options | resolved,
        estimate.warnings + [*header.notices, *warnings] + plan.notices + doubts[0],
        correlation=plan.correlation,
        spots_only=plan.spots_only,
    ).conclude(maxima.take(np.argsort(-maxima.height, kind="stable")), plan.null)
    peaks = np.column_stack([result.peaks[axis] for axis in "ijk"[: len(header.grid.shape)]])
    reach = _CLOSE_UP_FWHMS * result.peaks["fwhm"][:, None] / header.grid.spacing
    pictures = functools.partial(_pictures, source, header.grid, peaks, reach)
    # The caller may reuse an array, so its picture cannot wait.
    shown = pictures if source.on_disk else pictures()
    return replace(
        result,
        details=functools.partial(tiled_details, replace(passes, mapper=map), peaks),
        fields=None,
        display=replace(result.display, label="Image", source=shown),
    )


def _tile_options(
    given: dict[str, Any], mask: MaskOption, header: Image
) -> tuple[dict[str, Any], list[str]]:
    options, notices = given | {"mask": "none" if mask.keeps_zeros else None}, []
    files = {
        "mask": mask.file,
        "background": BackgroundOption(dict(given)).file,
        "exposure": None
        if given.get("exposure") is None
        else Companion(given["exposure"], "exposure map"),
    }
    for name, file in files.items():
        if file is not None:
            counts = name == "background" and given.get("noise") == "poisson"
            options[name], more = beside(file, header, mask, counts)
            notices += more
    return options, notices


def _whole_region(passes: Passes, header: Image, warnings: list[str]) -> Region:
    whole, settings = passes.region, passes.template.settings
    widest = FWHM_PER_SIGMA * choose_scales(whole, settings.fwhm, settings.scales)[0].high_vox
    passes = replace(
        passes, region=Region(whole.grid, whole.box, tuple(range(len(whole.box))), None)
    )
    mask, allowed, reach = None, 0, np.zeros(len(whole.box))
    reach[list(whole.axes)] = widest
    for tile, (searched, count) in passes.with_reach(reach).over(work.locate, "Finding the data"):
        allowed += count
        if searched is not True:
            mask = np.ones(whole.grid.shape, bool) if mask is None else mask
            mask[tile.core] = searched
    if mask is not None and np.count_nonzero(mask) < 2:
        raise EmptyRegionError(f"{header.name} has nothing to search. Check the image and --mask.")
    region = Region.of(whole.grid, mask)
    if lost := allowed - region.voxels:
        warnings.append(
            f"{lost:,} voxels hold no data, and are left out; {region.voxels:,} are searched."
        )
    return region


def _sendable(plan: Plan) -> Plan:
    """Return an outline without the functions and the mask, which a tile does not need."""
    null = replace(plan.null, log_p=np.negative, standard_error=abs)
    return replace(plan, null=null, region=replace(plan.region, mask=None))


def _pictures(source: Source, grid: Grid, peaks: Any, reach: Any) -> list[Preview]:
    sizes = block_sizes(grid.shape, grid.spacing)
    if sizes.max() == 1:
        return [averaged(source[:], sizes)]
    return [averaged(source, sizes), *close_ups(source, peaks, reach)]
