"""An image for a window scan: its region, its noise, and its values less their mean."""

import os
from typing import Any, NamedTuple

import numpy as np

from gpuscan import options
from gpuscan.api.inputs.masking import MaskOption, label
from gpuscan.api.inputs.settings import take_pick
from gpuscan.api.windows.pixel_checks import (
    as_counts,
    correlation_warnings,
    count_warnings,
    is_binary,
)
from gpuscan.api.windows.request import Request
from gpuscan.arrays import Array, Floats, Mask
from gpuscan.errors import InputError
from gpuscan.image import Image
from gpuscan.io.align import values_on
from gpuscan.io.stack import read_image
from gpuscan.models.window_noise import PixelNoise, differences, whitening
from gpuscan.region import Region
from gpuscan.result.display import input_display


class Pixels(NamedTuple):
    region: Region
    noise: PixelNoise
    excess: Floats
    """(channels, *box), 0 outside the mask; Gaussian ones have unit variance."""
    scale: float = 1.0
    """The image's units in one of `excess`."""

    @property
    def mask(self) -> Mask:
        return np.ones(self.region.shape, bool) if self.region.mask is None else self.region.mask


def read_pixels(source: Any, request: Request) -> Pixels:
    given, spacing = request.given, request.settings.spacing
    request.refuse(("columns", "coordinates", "region", "mark"), "an image")
    mask, pick = MaskOption(given["mask"], spacing), take_pick(dict(given))
    image = mask.placed(read_image(source, spacing, pick=pick))
    law, sd = _law(image, request), options.positive(given["noise_sd"], "--noise-sd")
    if law != "gaussian":
        request.refuse(("noise_sd", "also"), f"--noise {law}")
    also = [] if given["also"] is None else given["also"]
    also = also if isinstance(also, list | tuple) else [also]
    others = [_on(read_image(each, spacing, "channel", pick), image, request) for each in also]
    background = request.background.image
    baseline = None if background is None else _on(background, image, request)
    usable = None
    for values in others if baseline is None else (*others, baseline):
        usable = np.isfinite(values) if usable is None else usable & np.isfinite(values)
    zeros = "data" if law != "gaussian" else "rim" if sd else "background"
    region, notices = mask.region(image, zeros=zeros, usable=usable)
    if baseline is not None and law != "gaussian":
        region = _where_expected(image, baseline, region, request, law)
    request.display = input_display("Image", region, region.crop(image.values))
    request.warnings += notices
    request.search |= {"voxels": region.voxels, "axes": region.axes}
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else None
    request.resolved |= {"image": name, "also": [label(each) for each in also], "mask": mask.label}
    request.resolved |= vars(pick) | {"noise": law}
    values = np.array([_inside(each, region) for each in (image.values, *others)])
    mean = request.background.number if baseline is None else _inside(baseline, region)
    request.noise |= {"model": law, "estimated": mean is None, "channels": len(values)}
    if law == "gaussian":
        return _gaussian(values, mean, sd, region, request)
    return _counts(
        as_counts(values, region, law, image.name, request.warnings), mean, region, request
    )


def _on(other: Image, image: Image, request: Request) -> Array:
    values, notices = values_on(other, image)
    request.warnings += notices
    return values


def _inside(values: Array, region: Region) -> Floats:
    box = region.crop(values).astype(np.float64)
    return box if region.mask is None else np.where(region.mask, box, 0)


def _law(image: Image, request: Request) -> str:
    given = request.given
    if law := options.choice(given["noise"], "--noise", (None, "gaussian", "poisson", "bernoulli")):
        return law
    if given["noise_sd"] is None and given["also"] is None and is_binary(image.values):
        request.warnings.append("The image is binary, so --noise bernoulli is assumed.")
        return "bernoulli"
    return "gaussian"


def _where_expected(
    image: Image, mean: Array, region: Region, request: Request, law: str
) -> Region:
    """Leave out the voxels where no count is expected."""
    if law == "bernoulli":
        raise InputError("--noise bernoulli takes one probability as --background, not a file.")
    mask = region.expand(np.ones(region.shape, bool))
    if np.any(mean[mask] < 0) or np.count_nonzero(mean[mask]) < 2:
        raise InputError("The expected counts of --background are negative or all 0. Check it.")
    if len(wrong := np.argwhere((blank := mask & (mean == 0)) & (image.values != 0))):
        raise InputError(
            f"{image.name} has counts at {tuple(wrong[0].tolist())}, where --background expects "
            "none. Correct it, or leave such voxels out of --mask."
        )
    if blank.any():
        request.warnings.append(f"{blank.sum():,} voxels expect no counts and are left out.")
    return Region.of(image.grid, mask & ~blank)


def _gaussian(
    values: Floats, mean: Any, sd: float | None, region: Region, request: Request
) -> Pixels:
    noise = PixelNoise(
        "gaussian", region.shape, region.mask, 1.0, mean is None, sd is None, len(values)
    )
    if request.given["noise"] is None and sd is None:
        request.warnings += count_warnings(values)
    if mean is None:
        mean = values.sum(axis=tuple(range(1, values.ndim)), keepdims=True) / region.voxels
        request.noise["mean"] = mean.ravel()
    elif np.ndim(mean) == 0:
        request.noise["mean"] = [mean]
    excess = (values - mean) * (True if region.mask is None else region.mask)
    white = np.eye(len(values)) / sd if sd else whitening(differences(excess, region.mask))
    request.warnings += correlation_warnings(excess, region.mask)
    sds = np.linalg.norm(np.linalg.inv(white), axis=1)
    request.noise |= {"sd": sds, "sd_estimated": sd is None}
    request.resolved["noise_sd"] = sds[0] if len(sds) == 1 else sds
    return Pixels(region, noise, np.tensordot(white, excess, 1), sds[0] if len(sds) == 1 else 1.0)


def _counts(values: Floats, mean: Any, region: Region, request: Request) -> Pixels:
    law, inside = request.noise["model"], True if region.mask is None else region.mask
    limit, estimated = 1 if law == "bernoulli" else 1e15, mean is None
    if estimated:
        if not 0 < (mean := float(values.sum()) / region.voxels) < limit:
            raise InputError(
                "The image is constant over the search region, so there is nothing to find. Check "
                "it, or give the expected value as --background."
            )
    elif np.ndim(mean) == 0:
        options.number(mean, "--background", above=0, below=limit)
    else:
        mean = np.where(inside, mean, mean.max())
    expected = float(np.sum(np.broadcast_to(mean, region.shape), where=inside))
    request.noise |= {"observed": values.sum(), "expected": expected, "varies": bool(np.ndim(mean))}
    noise = PixelNoise(law, region.shape, region.mask, mean, estimated)
    return Pixels(region, noise, (values - mean) * inside)
