"""The time and the bytes that report.html adds to a scan of a 2 mm brain."""

import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

import gpuscan
from bench.common import brain_mask, print_header, print_row, smooth_noise

# In a new process, so that importing and compiling the templates count too.
_TIMED = """
import sys, time, gpuscan
result = gpuscan.load(sys.argv[1])
start = time.perf_counter()
from gpuscan.reporting.page import page
page(result)
print(time.perf_counter() - start)
"""


def main() -> None:
    rng, mask, affine = np.random.default_rng(0), brain_mask("mni"), np.diag([2, 2, 2, 1.0])
    spots = np.zeros(mask.shape, np.float32)
    spots[2::5, 2::5, 2::5] = 1
    spots = 60 * ndimage.gaussian_filter(spots, 0.85) * (-1) ** (np.indices(mask.shape) // 5).sum(0)
    few = ndimage.gaussian_filter((rng.random(mask.shape) < 3e-5).astype(np.float32), 3)
    smooth = (smooth_noise(rng, mask.shape, 3) + 3000 * few) * mask
    anatomy = nibabel.Nifti1Image((5 + smooth_noise(rng, mask.shape, 2)) * mask, affine)
    white = {"noise_sd": 1, "noise_fwhm": 0, "fwhm": (4, 20)}
    cases = {
        "a z map": (smooth, {"stat": "z"}),
        "the same, with an underlay": (smooth, {"stat": "z", "underlay": anatomy}),
        "white noise and spots, no mask": (smooth_noise(rng, mask.shape, 0) + spots, white),
    }
    print_header("91 × 109 × 91 voxels", "peaks", "seconds", "report.html, MB", "figures.npz, MB")
    for name, (values, options) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            image = nibabel.Nifti1Image(values.astype(np.float32), affine)
            result = gpuscan.scan(image, output=folder, **options)
            command = [sys.executable, "-c", _TIMED, folder]
            seconds = min(float(subprocess.check_output(command)) for _ in range(2))
            sizes = [
                Path(folder, file).stat().st_size / 1e6 for file in ("report.html", "figures.npz")
            ]
        print_row(name, f"{len(result.peaks):,}", *(f"{value:.2f}" for value in (seconds, *sizes)))


if __name__ == "__main__":
    main()
