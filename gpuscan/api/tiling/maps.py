"""The maps of a scan in tiles, which are kept in temporary files."""

import numpy as np

from gpuscan.api.maps import voxel_maps
from gpuscan.api.tiling import work
from gpuscan.api.tiling.layout import sides
from gpuscan.api.tiling.passes import Passes
from gpuscan.arrays import Floats
from gpuscan.io.memory import release, scratch_array
from gpuscan.result.record import Details


def tiled_details(passes: Passes, peaks: Floats) -> Details:
    """`peaks` are positions on the grid."""
    assert passes.template.settled is not None
    region, plan = passes.region, passes.template.settled.outline
    order = "F" if region.grid.family == "medical" else "C"
    types = {"stat_max": np.float32, "fwhm_best": np.float32, "significant": np.uint8}
    maps = {name: scratch_array(region.grid.shape, kind, order) for name, kind in types.items()}
    widths = plan.scales.fwhm(np.arange(plan.scales.count), region.spacing)
    voxels = np.rint(peaks).astype(int)
    points = (voxels - [part.start for part in region.box])[:, region.axes]
    profiles = np.zeros((len(points), plan.scales.count))
    for tile, (extreme, labels, at_points) in passes.over(work.extremes, "Making maps", points):
        box = work.on_grid(tile.core, region)
        parts = voxel_maps(extreme, labels, widths, plan.tail, plan.null.threshold)
        for name, values in maps.items():
            values[box] = parts[name].reshape(sides(box))
            release(values)
        profiles[tile.owned(points)] = at_points.T
    # A peak can pass the threshold between voxels only.
    maps["significant"][tuple(voxels.T)] = 1
    return Details(maps, None, profiles if len(points) else None)
