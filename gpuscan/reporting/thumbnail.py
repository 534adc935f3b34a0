"""A small picture of a result for a batch's index: quick, and without the maps."""

import io
from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from gpuscan.arrays import Array, Floats
from gpuscan.reporting.geometry import CIRCLE, Orientation, Outlines, outlines_of
from gpuscan.result.ellipses import semi_axes
from gpuscan.result.record import Record

SUFFIX = ".jpg"
_SIDE = 128
_MOST_OUTLINES = 200
_LEAST_RADIUS = 2
# Orange and sky blue, which every kind of colour vision tells apart.
_OUTLINES = {True: (255, 176, 0), False: (86, 180, 233)}


class _Sketch(NamedTuple):
    values: Floats
    """By rows of the picture."""
    size: tuple[int, int]
    shape: str
    """The method of ``ImageDraw`` that draws an outline."""
    corners: list[list[float]]


def thumbnails(results: Sequence[Record]) -> list[bytes]:
    """Return JPEGs of the images, or of volumes' projections along z, with the peaks ringed."""
    # A step is much quicker while its code is in the CPU's caches, so each is done for all in turn.
    orientations = [*map(Orientation.of, results)]
    views = [*map(_view, results, orientations)]
    outlines = [*map(outlines_of, results, orientations, repeat(_MOST_OUTLINES))]
    sketches = [*map(_sketch, orientations, views, outlines)]
    with np.errstate(over="ignore", invalid="ignore"):
        greys = [_grey(_shrunk(one.values, one.size[::-1])) for one in sketches]
    return [*map(_jpeg, [*map(_drawn, results, sketches, greys)])]


def _view(result: Record, orientation: Orientation) -> tuple[Floats, Floats]:
    """Return values with two axes, and their edges."""
    if previews := result.display.previews:
        values, edges = orientation.turned(previews[0])
    else:
        values, edges = np.zeros((1,) * orientation.ndim, np.float32), orientation.whole()
    if orientation.ndim == 1:
        length = edges[0, 1] - edges[0, 0]
        values, edges = values[:, None], np.array([edges[0], [-length / 8, length / 8]])
    elif orientation.ndim == 3:
        values = (np.fmin if result.options["tail"] == "negative" else np.fmax).reduce(values, 2)
    return values, edges[:2]


def _sketch(orientation: Orientation, view: tuple[Floats, Floats], outlines: Outlines) -> _Sketch:
    (values, edges), tilt = view, outlines.tilt[:, :2, :2]
    centre, half = outlines.centre[:, :2], np.abs(outlines.half[:, :2])
    if orientation.ndim == 1:
        centre, half, tilt = centre * [1, 0], np.tile(half, 2), tilt * np.eye(2)
    extent = edges[:, 1] - edges[:, 0]
    size = np.maximum(np.rint(_SIDE * extent / extent.max()), 8)
    centre = (centre - edges[:, 0]) * size / extent
    half = np.maximum(half * size / extent, _LEAST_RADIUS)
    if not orientation.downwards:
        values, centre[:, 1] = values[:, ::-1], size[1] - centre[:, 1]
    if outlines.shape == "round":
        rings = CIRCLE @ semi_axes(tilt) * half[:, None]
        if not orientation.downwards:
            rings[..., 1] *= -1
        shape, corners = "polygon", (centre[:, None] + rings).reshape(-1, CIRCLE.size)
    else:
        shape, corners = "rectangle", np.hstack([centre - half - 1, centre + half])
    return _Sketch(values.T, (int(size[0]), int(size[1])), shape, corners.tolist())


def _drawn(result: Record, sketch: _Sketch, grey: Array) -> Any:
    from PIL import Image, ImageDraw

    image = Image.fromarray(grey)
    if image.size != sketch.size:
        image = image.resize(sketch.size, Image.Resampling.BOX)
    if sketch.corners:
        image = image.convert("RGB")
        outline = getattr(ImageDraw.Draw(image), sketch.shape)
        for own, stat in zip(sketch.corners, result.peaks["stat"].tolist(), strict=False):
            outline(own, outline=_OUTLINES[stat > 0])
    return image


def _jpeg(image: Any) -> bytes:
    file = io.BytesIO()
    image.save(file, "JPEG", quality=80)
    return file.getvalue()


def _shrunk(values: Floats, size: tuple[int, ...]) -> Floats:
    """Halve the image while it is at least twice too large, which is quicker than resampling."""
    while values.shape[0] >= 2 * size[0] and values.shape[1] >= 2 * size[1]:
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
