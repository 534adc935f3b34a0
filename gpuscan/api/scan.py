"""`scan`: one image."""

import os
from typing import Any

from gpuscan.api.inputs.output import Output
from gpuscan.api.result import Result
from gpuscan.api.scanner import Scanner
from gpuscan.io.memory import releasing


class _SingleUse(Scanner):
    """Keeps no variance maps, so memory does not grow with the number of scales."""

    _KEEP_BYTES = 0


def scan(
    image: Any,
    *,
    mask: Any = None,
    fwhm: Any = None,
    sigma: Any = None,
    scales: int | None = None,
    alpha: float = 0.05,
    tail: str | None = None,
    stat: str | None = None,
    df: float | None = None,
    noise: str = "gaussian",
    noise_sd: float | None = None,
    noise_fwhm: Any = None,
    residuals: Any = None,
    background: Any = "auto",
    exposure: Any = None,
    psf_fwhm: Any = None,
    inference: str | None = None,
    draws: int | None = None,
    seed: int = 0,
    p_rule: str = "poisson",
    spacing: Any = None,
    frame: int | None = None,
    channel: int | None = None,
    axes: str | None = None,
    backend: str = "auto",
    threads: int | None = None,
    memory: int | str | None = None,
    quiet: bool = False,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    save_fields: bool = False,
    no_report: bool = False,
    underlay: Any = None,
) -> Result:
    """Search an image over every position and width, and say which peaks are real.

    Parameters
    ----------
    image
        A path, a nibabel image, or a NumPy or CuPy array of one to three axes. Never modified.
    mask
        The search region, in any of the same forms. By default the finite voxels, less a
        background of zeros; ``"none"`` keeps those zeros.
    fwhm, sigma
        The total widths searched, in the image's units: one width, ``(low, high)``, or with a
        value for each axis, ``((6, 6, 9), (24, 24, 36))``. By default from the noise's own width
        (at least 2 voxels) to five times that.
    scales
        The number of layers; by default from the range.
    alpha
        The family-wise level over positions, scales and tails.
    tail
        ``"both"``, ``"positive"`` or ``"negative"``. By default both, but positive for counts and
        for a local background.
    stat, df
        ``"z"`` or ``"t"`` with its degrees of freedom; by default from the header.
    noise
        ``"gaussian"``, ``"poisson"`` for counts or ``"bernoulli"`` for a binary image.
    noise_sd, noise_fwhm
        The noise's standard deviation and FWHM (0 for white); estimated when absent.
    residuals
        The residual images of the model behind a z or t map, from which to take the noise.
    background
        The mean under the null, or the expected counts: a number or an image. ``"local"`` removes
        a smooth background. ``"auto"`` is 0 for a map, local for a raw picture, and an
        estimated rate for counts.
    exposure, psf_fwhm
        For counts: an image by which the rate is multiplied, and the FWHM of a point source,
        below which no width is searched.
    inference, draws, seed
        ``"ec"`` (the default) for the formula, or ``"simulation"`` with so many draws.
    p_rule
        ``"poisson"`` for p = 1 − exp(−E[EC]), as SPM; ``"ec"`` for p = E[EC], as the paper.
    spacing
        The voxel size, overriding the file's.
    frame, channel, axes
        Which image of a file that holds several, from 0; and its axes, such as ``"TZYX"``.
    backend, threads
        ``"auto"``, ``"cpu"`` or ``"cuda"``; and the CPU's threads, by default one a core.
    memory
        A limit such as ``"2G"``, by default the machine's. A larger image is scanned in tiles.
    quiet
        Show no progress bar.
    output, overwrite, save_fields, no_report, underlay
        A folder to save the result in, and how; see `Result.save`.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If the input or an option cannot be used.

    Examples
    --------
    >>> import gpuscan, numpy as np
    >>> rows, columns = np.indices((96, 96))
    >>> image = np.random.default_rng(0).standard_normal((96, 96))
    >>> image += 3 * np.exp(-((rows - 40) ** 2 + (columns - 60) ** 2) / (2 * 3**2))
    >>> peak = gpuscan.scan(image).peaks[0]
    >>> round(peak["i"]), round(peak["j"])
    (40, 60)
    """
    given = dict(locals())
    destination = Output.take(given)
    del given["image"], given["residuals"]
    if residuals is not None:
        from gpuscan.api.replicates.residuals import scan_with_residuals

        return destination.deliver(scan_with_residuals(image, residuals, given, output is not None))
    result = _SingleUse(**given)._scan(image, detailed=output is not None)
    with releasing(() if output is None else result.maps.values()):
        return destination.deliver(result)
