"""Result folders as a release wrote them."""

import shlex
import shutil

import numpy as np

import gpuscan
from tests.released.compare import HERE
from tests.released.observe import arrays, as_json, command_line, methods

FOLDER = HERE / "format-1"
RESULTS = {
    "map": "scan z.nii --mask mask.nii --fwhm 8:12 --underlay anatomy.nii",
    "no-peaks": "scan tiny.npy --noise-sd 1 --noise-fwhm 0 --fwhm 2:3",
    "counts": "scan photons.fits --noise poisson --background model.fits --fwhm 4:8",
    "picture": "scan offset.npy --fwhm 4:8",
    "group": "group study.npy --design study.csv --contrast 'patients - controls' --fwhm 4:6 "
    "--draws 99",
    "events": "events earth.csv --fwhm 2:3",
    "boxes": "windows line.npy --size 2:5",
    "lines": "windows line.npy --shape line",
    "points": "windows points.csv --size 12,10",
}


def run_batch(folder, **options):
    """An array is known by its values, so its frames stay finished wherever the folder goes."""
    frames = np.load("movie.npy")[:, 10:42, 12:48].copy()
    frames[0] = 0
    options |= {"fwhm": (3, 8), "axes": "TYX", "correction": "holm", "save_maps": True}
    return gpuscan.batch(frames, folder, jobs=1, **options)


def contents(folder):
    """Return what is read from a folder, beyond its JSON."""
    loaded = gpuscan.load(folder)
    if isinstance(loaded, gpuscan.Batch):
        return as_json(loaded.to_dict())
    return as_json(arrays(loaded))


def make():
    """Write the folders, and return what each holds."""
    shutil.rmtree(FOLDER, ignore_errors=True)
    held = {}
    for name, line in RESULTS.items():
        command_line(*shlex.split(line), "--backend=cpu", "--threads=1", "-o", FOLDER / name)
        held[name] = {"contents": contents(FOLDER / name), "methods": methods(FOLDER / name)}
    run_batch(FOLDER / "batch", backend="cpu")
    held["batch"] = {"contents": contents(FOLDER / "batch")}
    for page in FOLDER.glob("*/report.html"):
        page.unlink()
    return held
