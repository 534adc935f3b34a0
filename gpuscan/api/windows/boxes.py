"""Intervals, rectangles and boxes of unknown size in an image."""

import math
from typing import Any

import numpy as np
from scipy import special

from gpuscan.api.result import Result
from gpuscan.api.windows.pixels import Pixels, read_pixels
from gpuscan.api.windows.request import SIGN, Request
from gpuscan.arrays import Array, Floats
from gpuscan.backends.box_search import BoxSearch
from gpuscan.backends.protocol import Backend
from gpuscan.errors import InputError
from gpuscan.inference.null import Null
from gpuscan.inference.window_null import box_doubt
from gpuscan.models.window_noise import PixelNoise
from gpuscan.region import Region
from gpuscan.result.record import peak_columns
from gpuscan.scales import per_axis
from gpuscan.search.windows.box_scan import Box, BoxScan
from gpuscan.theory.siegmund_yakir import box_positions, rectangle_tail

MOST_SIZES, MOST_WINDOWS, MOST_SIMULATED = 1e6, 1e11, 1e13
MOST_LISTED = 1000
_DEFAULT_LONGEST = (1024, 32, 8)
_VOXELS_AT_ONCE = 1 << 19
Sides = tuple[int, ...]


def scan_boxes(source: Any, request: Request) -> Result:
    pixels, backend = read_pixels(source, request), request.selection.backend
    region, noise = pixels.region, pixels.noise
    if noise.channels > 1 and request.settings.tail not in (None, "both"):
        raise InputError("Several channels are searched in every direction; leave out --tail.")
    tail = request.tail("both" if noise.law == "gaussian" else "positive")
    low, high = _sides(request, region)
    positions = box_positions(region.shape if region.mask is None else region.mask, low, high)
    doubt = box_doubt(noise, low, high, positions)
    _check_work(request, positions, doubt)
    search = box_search(noise, low, high, SIGN[tail])
    null = request.null(
        doubt,
        lambda: rectangle_tail(
            region.shape if region.mask is None else region.mask,
            low,
            high,
            tails=1 if search.sign else 2,
            channels=noise.channels,
            unknown_baseline=noise.mean_estimated,
            ends=True,
            rule=request.settings.p_rule,
        ),
        lambda rng, count: strongest_boxes(backend, noise.draw(rng, count), search),
        max(1, _VOXELS_AT_ONCE // pixels.excess.size),
    )
    scan = BoxScan(backend, pixels.excess, search, null.threshold)
    found = request.listed(scan.distinct(), MOST_LISTED)
    request.search |= {"field": "root 2 LLR", "windows": int(positions.sum())}
    request.search["size"] = request.resolved["size"] = [low, high]
    columns = _columns(found, pixels, search, null)
    return request.result(
        region.grid, null, scan.strongest, columns, lambda: _maps(found, pixels, search, backend)
    )


def box_search(noise: PixelNoise, low: Sides, high: Sides, sign: int) -> BoxSearch:
    total = float(noise.mean * noise.voxels) if noise.mean_estimated else math.inf
    excluded = None if noise.mask is None else ~noise.mask
    return BoxSearch(
        low, high, noise.law, 1 if noise.channels > 1 else sign, noise.mean, total, excluded
    )


def strongest_boxes(backend: Backend, excess: Floats, search: BoxSearch) -> Floats:
    scores, _ = backend.best_boxes(excess, search, math.inf)
    return np.abs(scores).reshape(len(scores), -1).max(axis=1).astype(np.float64)


def _sides(request: Request, region: Region) -> tuple[Sides, Sides]:
    shape = np.array(region.shape)
    if request.size is None:
        longest = np.clip(shape // 2, 1, _DEFAULT_LONGEST[len(shape) - 1])
        return (1,) * len(shape), tuple(longest.tolist())
    ndim, axes = len(region.grid.shape), list(region.axes)
    low, high = (per_axis(end, ndim, "--size")[axes] for end in request.size)
    if np.any(low % 1) or np.any(high % 1) or np.any(low > high):
        raise InputError("--size counts whole voxels, the smaller end first, as in --size 2:16.")
    if np.any(high > shape):
        most = np.minimum(
            per_axis(request.size[1], ndim, "--size"), [s.stop - s.start for s in region.box]
        )
        raise InputError(
            f"--size reaches {' x '.join(f'{side:g}' for side in high)} voxels, but the region is "
            f"{' x '.join(map(str, shape))}. Lower it, as in --size "
            f"1:{','.join(f'{side:.0f}' for side in most)}."
        )
    sizes, windows = (
        np.prod(high - low + 1),
        np.prod((high - low + 1) * (shape + 1 - (low + high) / 2)),
    )
    if sizes > MOST_SIZES or windows > MOST_WINDOWS:
        raise InputError(
            f"The search has {sizes:.3g} sizes and {windows:.3g} windows; the limits are "
            f"{MOST_SIZES:g} and {MOST_WINDOWS:g}. Narrow --size, or bin or crop the image."
        )
    return tuple(low.astype(int).tolist()), tuple(high.astype(int).tolist())


def _check_work(request: Request, positions: Floats, doubt: str | None) -> None:
    if not positions.any():
        raise InputError("No window lies wholly inside the mask. Lower --size, or fill its holes.")
    if (windows := positions.sum() * request.draws(doubt)) > MOST_SIMULATED:
        raise InputError(
            f"The simulations would score {windows:.3g} windows, and the limit is "
            f"{MOST_SIMULATED:g}. Narrow --size, lower --draws, or pass --inference formula."
        )
    if unfit := positions.size - np.count_nonzero(positions):
        request.warnings.append(
            f"{unfit:,} of the {positions.size:,} sizes fit nowhere wholly inside the mask."
        )


def _columns(found: list[Box], pixels: Pixels, search: BoxSearch, null: Null) -> dict[str, Any]:
    region, noise, grid = pixels.region, pixels.noise, pixels.region.grid
    stat = np.array([box.stat for box in found])
    corner, sides = (np.reshape([box[n] for box in found], (-1, len(region.axes))) for n in (1, 2))
    sums = np.reshape(
        [[part[box.slices].sum() for part in pixels.excess] for box in found], (-1, noise.channels)
    )
    excess = sums[:, 0] if noise.channels == 1 else np.linalg.norm(sums, axis=1)
    rims = np.pad(pixels.mask, 1)
    free = np.less(search.low, search.high)
    first, last = region.grid_points(corner), region.grid_points(corner + sides - 1)
    columns = peak_columns(
        grid,
        stat=stat,
        log_p=null.log_p(np.abs(stat)),
        p_unc=special.chdtrc(noise.channels, stat**2)
        / (2 if search.sign and noise.channels == 1 else 1),
        fwhm=np.exp(np.log(sides * region.spacing).mean(axis=1)),
        points=(first + last) / 2,
        amplitude=pixels.scale * excess / sides.prod(axis=1),
        flags={
            "edge": np.array(
                [not rims[*map(slice, b.corner, b.corner + b.sides + 2)].all() for b in found]
            ),
            "min_width": ((sides == search.low) & free & (sides > 1)).any(axis=1),
            "max_width": ((sides == search.high) & free).any(axis=1),
        },
    )
    ndim = len(grid.shape)
    steps = np.abs(grid.world(np.eye(ndim)) - grid.world(np.zeros((1, ndim))))
    columns |= dict(
        zip(("size_x", "size_y", "size_z"), ((last - first + 1) @ steps).T, strict=False)
    )
    for name, start, stop in zip("ijk", first.T, last.T, strict=False):
        columns |= {f"{name}_first": start, f"{name}_last": stop}
    if noise.law != "gaussian":
        expected = np.array(
            [np.broadcast_to(noise.mean, noise.shape)[b.slices].sum() for b in found]
        )
        columns |= {"observed": np.rint(expected + excess), "expected": expected}
    return columns


def _maps(
    found: list[Box], pixels: Pixels, search: BoxSearch, backend: Backend
) -> dict[str, Array]:
    region = pixels.region
    scores, sizes = (part[0] for part in backend.best_boxes(pixels.excess[None], search, 0))
    every = search.sides(np.arange(math.prod(search.size_counts)))
    widths = np.exp(np.log(every * region.spacing).mean(axis=1)).astype(np.float32)
    significant = np.zeros(region.shape, np.uint8)
    for box in found:
        significant[box.slices] = 1
    maps = {
        "stat_max": scores,
        "fwhm_best": widths[sizes] * (scores != 0),
        "significant": significant,
    }
    return {name: region.expand(values) for name, values in maps.items()}
