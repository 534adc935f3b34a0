"""A small picture of a result for a batch's index: quick, and without the maps."""

import io
from typing import Any

import numpy as np

from gpuscan.arrays import Array, Floats
from gpuscan.reporting.geometry import CIRCLE, Orientation, outlines_of
from gpuscan.result.ellipses import semi_axes
from gpuscan.result.record import Record

SUFFIX = ".jpg"
_SIDE = 128
_MOST_OUTLINES = 200
_LEAST_RADIUS = 2
# Orange and sky blue, which every kind of colour vision tells apart.
_OUTLINES = {True: (255, 176, 0), False: (86, 180, 233)}


def thumbnail(result: Record) -> bytes:
    """Return a JPEG of the image, or of a volume's projection along z, with the peaks ringed."""
    from PIL import Image, ImageDraw

    orientation, previews = Orientation.of(result), result.display.previews
    if previews:
        values, edges = orientation.turned(previews[0])
    else:
        values, edges = np.zeros((1,) * orientation.ndim, np.float32), orientation.whole()
    outlines = outlines_of(result, orientation, _MOST_OUTLINES)
    centre, half = outlines.centre[:, :2], np.abs(outlines.half[:, :2])
    tilt = outlines.tilt[:, :2, :2]
    if orientation.ndim == 1:
        length = edges[0, 1] - edges[0, 0]
        values, edges = values[:, None], np.array([edges[0], [-length / 8, length / 8]])
        centre, half, tilt = centre * [1, 0], np.tile(half, 2), tilt * np.eye(2)
    elif orientation.ndim == 3:
        values = (np.fmin if result.options["tail"] == "negative" else np.fmax).reduce(values, 2)
    extent = edges[:2, 1] - edges[:2, 0]
    size = np.maximum(np.rint(_SIDE * extent / extent.max()), 8)
    centre = (centre - edges[:2, 0]) * size / extent
    half = np.maximum(half * size / extent, _LEAST_RADIUS)
    rings = CIRCLE @ semi_axes(tilt) * half[:, None]
    if not orientation.downwards:
        rings[..., 1] *= -1
        values, centre[:, 1] = values[:, ::-1], size[1] - centre[:, 1]
    with np.errstate(over="ignore", invalid="ignore"):
        image = Image.fromarray(_grey(_shrunk(values.T, size[::-1])))
    image = image.resize((int(size[0]), int(size[1])), Image.Resampling.BOX)
    if len(centre):
        image = image.convert("RGB")
        draw = ImageDraw.Draw(image)
        outline: Any = draw.polygon
        corners = (centre[:, None] + rings).reshape(len(centre), -1)
        if outlines.shape != "round":
            outline, corners = draw.rectangle, np.hstack([centre - half - 1, centre + half])
        for own, stat in zip(corners.tolist(), result.peaks["stat"].tolist(), strict=False):
            outline(own, outline=_OUTLINES[stat > 0])
    file = io.BytesIO()
    image.save(file, "JPEG", quality=80)
    return file.getvalue()


def _shrunk(values: Floats, size: Floats) -> Floats:
    """Halve the image while it is at least twice too large, which is quicker than resampling."""
    while (np.array(values.shape) >= 2 * size).all():
        values = values[:-1:2] + values[1::2]
        values = values[:, :-1:2] + values[:, 1::2]
    return values


def _grey(values: Floats) -> Array:
    sample = values.ravel()[:: 1 + 2 * (values.size // 8000)]
    sample = np.sort(sample[np.isfinite(sample)])
    if len(sample) == 0:
        return np.zeros(values.shape, np.uint8)
    low, high = float(sample[len(sample) // 200]), float(sample[-1 - len(sample) // 2000])
    levels = (values - low) * (255 / (high - low) if high > low else 1)
    levels[np.isnan(levels)] = 0
    return levels.clip(0, 255).astype(np.uint8)
