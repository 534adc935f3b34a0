"""What FSL's FEAT and SPM say of a map outside its header: by its name, and in files beside it."""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuscan.image import Df, Image
from gpuscan.io.stack import read_image
from gpuscan.options import Options
from gpuscan.quiet import quietly

_FEAT = re.compile(r"(z|t|f|zf)stat(\d+)")
_SPM = re.compile(r"spm[TF]_\d+")
# These often carry the header of the statistic that they were made from.
_NO_STATISTICS = {
    r"(var)?cope\d+|pe\d+": None,
    r"(rendered_)?thresh_zf?stat\d+": "thresholded values",
    r"cluster_mask_zf?stat\d+": "labels",
    r".*_(corr)?p_[tf]stat\d+": "p-values",
}


class _Analysis(NamedTuple):
    source: str
    df: Df | None = None
    fwhm_vox: Any = None


def described(image: Image, options: Options) -> Image:
    """Return a map with what its name and its analysis add to its header, but for the options."""
    path = Path(image.name)
    stem = path.name.partition(".")[0]
    for pattern, kind in _NO_STATISTICS.items():
        if re.fullmatch(pattern, stem):
            return replace(image, stat=kind, df=None)
    if match := _FEAT.fullmatch(stem):
        # FEAT 5 marks every map as an estimate, and later versions mark zfstat as plain z.
        if image.stat is None or (image.stat, match[1]) == ("z", "zf"):
            image = replace(image, stat=match[1])
        return _completed(image, _feat(path.parent, image, int(match[2])), options)
    if _SPM.fullmatch(stem) and (file := path.with_name("SPM.mat")).is_file():
        if (found := _attempt(_spm, file, file.stat().st_mtime_ns, image.grid.shape)) is not None:
            return _completed(
                image, found._replace(df=found.df if image.stat == "t" else None), options
            )
        if options.noise_fwhm is None and options.residuals is None:
            notice = (
                f"{file} cannot be read (MATLAB's v7.3 is not), or is not this map's, so the "
                "smoothness is estimated from the map. Pass SPM's own as --noise-fwhm."
            )
            return replace(image, notices=(*image.notices, notice))
    return image


def _completed(image: Image, found: _Analysis, options: Options) -> Image:
    taken = []
    if _positive(found.df) and not (image.df or options.df) and options.stat in (None, image.stat):
        image = replace(image, df=found.df)
        taken.append(f"degrees of freedom ({_shown(found.df)})")
    # The z of an F test is rougher than the residuals, by an amount that its map shows.
    wanted = options.noise_fwhm is None and options.residuals is None and image.stat != "zf"
    if wanted and _positive(found.fwhm_vox) and len(found.fwhm_vox) == len(image.grid.shape):
        image = replace(image, noise_fwhm=tuple(np.multiply(found.fwhm_vox, image.grid.spacing)))
        taken.append(f"smoothness (FWHM {_shown(image.noise_fwhm)} {image.grid.unit})")
    notices = [f"The {' and the '.join(taken)} of {found.source} are used."] * bool(taken)
    return replace(image, notices=(*image.notices, *notices))


def _positive(numbers: Any) -> bool:
    return numbers is not None and all(n and 0 < n < math.inf for n in np.atleast_1d(numbers))


def _shown(numbers: Any) -> str:
    return ", ".join(f"{number:.4g}" for number in np.atleast_1d(numbers))


def _attempt(read: Callable[..., Any], *arguments: Any) -> Any:
    """Return None for a file that is absent or damaged: the map is usable without it."""
    try:
        with quietly():
            return read(*arguments)
    except Exception:  # SciPy's reader of MATLAB files raises errors of a dozen kinds.
        return None


def _feat(folder: Path, image: Image, number: int) -> _Analysis:
    df = None
    if image.stat in ("t", "f"):
        # Above the first level, dof counts only the inputs, and each test has an image of its own.
        df = _attempt(_typical, folder, f"tdof_{image.stat}{number}.*")
        df = df or _attempt(lambda: float((folder / "dof").read_text("ascii")))
    if image.stat == "f":
        df = _attempt(_contrasts_in_test, folder.resolve().parent / "design.fts", number), df
    fwhm_vox = _attempt(_smoothness, folder / "smoothness", image)
    return _Analysis(f"the FEAT analysis in {folder}", df, fwhm_vox)


def _typical(folder: Path, pattern: str) -> float:
    values = read_image(min(folder.glob(pattern))).values
    return float(np.median(values[values > 0]))


def _contrasts_in_test(file: Path, number: int) -> float:
    """Each row marks the t contrasts of one F test; FEAT requires them to be independent."""
    rows = file.read_text("latin-1").partition("/Matrix")[2].strip().splitlines()
    return float(np.count_nonzero(np.array(rows[number - 1].split(), float)))


def _smoothness(file: Path, image: Image) -> list[float]:
    lines = {
        words[0]: words[1:]
        for line in file.read_text("ascii").splitlines()
        if (words := line.split())
    }
    spacing = (image.stated or image.grid).spacing
    if "FWHMvoxel" in lines:
        return [float(word) for word in lines["FWHMvoxel"][: len(spacing)]]
    # Older versions give only the voxels in a resel, which is taken to be a cube.
    side = math.pow(float(lines["RESELS"][0]) * math.prod(spacing), 1 / len(spacing))
    return [side / step for step in spacing]


@functools.lru_cache(8)
def _spm(file: Path, modified: int, shape: tuple[int, ...]) -> _Analysis | None:
    """The file can hold hundreds of megabytes, so a batch reads it once unless it is `modified`."""
    from scipy.io import loadmat

    spm = loadmat(file, variable_names=["SPM"], squeeze_me=True, struct_as_record=False)["SPM"]
    if tuple(spm.xVol.DIM[: len(shape)]) != shape:
        return None
    return _Analysis(str(file), float(spm.xX.erdf), [*map(float, spm.xVol.FWHM[: len(shape)])])
