"""`windows`: boxes, discs, cylinders and lines."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpuscan import options
from gpuscan.api.inputs.background import BackgroundOption
from gpuscan.api.inputs.output import Output
from gpuscan.api.inputs.settings import Settings
from gpuscan.api.result import Result
from gpuscan.api.windows.request import Request
from gpuscan.backends.selection import select_backend
from gpuscan.errors import InputError

_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xy"}


def windows(
    input: Any,
    *,
    shape: str = "box",
    size: Any = None,
    noise: str | None = None,
    noise_sd: float | None = None,
    background: Any = "auto",
    also: Any = None,
    mask: Any = None,
    spacing: Any = None,
    frame: int | None = None,
    channel: int | None = None,
    axes: str | None = None,
    columns: Any = None,
    coordinates: str | None = None,
    region: Any = None,
    mark: str | None = None,
    alpha: float = 0.05,
    tail: str | None = None,
    inference: str | None = None,
    draws: int | None = None,
    seed: int = 0,
    p_rule: str = "poisson",
    backend: str = "auto",
    threads: int | None = None,
    quiet: bool = False,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    no_report: bool = False,
) -> Result:
    """Search an image or a table of points with sharp-edged windows, or an image for lines.

    Parameters
    ----------
    input
        An image of independent voxels, as for `scan`, or a table, as for `events`. An array or a
        FITS file is a table if the shape is round, or `columns`, `region` or `mark` is given.
    shape
        ``"box"`` for either; ``"line"`` for a 2-D image; ``"disc"`` or ``"cylinder"`` for points.
    size
        In an image, the boxes' sides in voxels, each free in ``(low, high)``, or a line's FWHM.
        For points, one size in the table's units: the sides, the diameter, or ``"diameter,time"``.
    noise, noise_sd
        ``"gaussian"``, ``"poisson"`` or ``"bernoulli"``; by default Gaussian unless the image is
        binary. The Gaussian standard deviation is estimated when absent.
    background
        The mean under the null, as a number or an image, or the points in unit volume. By default
        it is constant and estimated.
    also
        A list of further Gaussian images, which with `input` are the channels of one.
    columns, coordinates, region
        As for `events`. A cylinder's third column is its time.
    mark
        The column of numbers that are summed; by default the points are counted.
    tail
        By default ``"both"`` for Gaussian images, and otherwise ``"positive"``.
    inference, draws, seed
        ``"formula"`` or ``"simulation"``; by default the formula wherever it is accurate.
    mask, spacing, frame, channel, axes, alpha, p_rule, backend, threads, quiet
        As for `scan`.
    output, overwrite, no_report
        As for `scan`.

    Returns
    -------
    Result
        Its peaks are windows that do not overlap, with their extents, or lines with their end
        points. A window's ``stat`` is the signed root of twice its log likelihood ratio.

    Examples
    --------
    >>> import gpuscan, numpy as np
    >>> image = np.random.default_rng(0).standard_normal((96, 96))
    >>> image[20:26, 50:70] += 2
    >>> peak = gpuscan.windows(image, size=(1, 24)).peaks[0]
    >>> [int(peak[name]) for name in ("i_first", "i_last", "j_first", "j_last")]
    [20, 25, 50, 69]
    """
    given = dict(locals())
    options.choice(shape, "--shape", ("box", "line", "disc", "cylinder"))
    if options.choice(inference, "--inference", (None, "formula", "simulation", "ec")) == "formula":
        given["inference"] = "ec"
    destination, settings, baseline = (
        Output.take(given),
        Settings.take(given),
        BackgroundOption(given),
    )
    if baseline.local:
        raise InputError("A window scan has no local background; give auto, a number or an image.")
    sizes = None if size is None else options.length_range(size, "--size")
    selection = select_backend(settings.backend, settings.threads)
    request = Request(shape, sizes, settings, baseline, selection, given | {"spacing": spacing})
    if shape == "line":
        if _is_table(input):
            raise InputError("--shape line searches an image, not a table. Bin the points first.")
        from gpuscan.api.windows.lines import scan_lines as scan
    elif shape != "box" or _is_table(input) or any(v is not None for v in (columns, region, mark)):
        from gpuscan.api.windows.points import scan_points as scan
    else:
        from gpuscan.api.windows.boxes import scan_boxes as scan
    return destination.deliver(scan(input, request))


def _is_table(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return bool(_TABLE_SUFFIXES & set(map(str.lower, Path(source).suffixes[-2:])))
    named = getattr(getattr(source, "dtype", None), "names", None)
    return bool(named) or isinstance(source, Mapping) or hasattr(source, "columns")
