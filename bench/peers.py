"""Other libraries' ways to smooth an image, and to find blobs in it."""

import importlib.util
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuscan.arrays import Array, Floats

Job = Callable[[], Any]
# A peer's threshold, in standard deviations of its own filter's response to the noise. Lower, and
# its time would go on false spots.
_SDS = 5


def _installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def smoothers(image: Floats, threads: int) -> dict[str, Callable[[float], Floats]]:
    """Return functions of σ, by library. All cut the kernel off at about 4σ."""
    from scipy import ndimage

    found = {"SciPy": lambda sigma: ndimage.gaussian_filter(image, sigma, mode="constant")}
    if _installed("diplib"):
        import diplib

        diplib.SetNumberOfThreads(threads)
        options = {"method": "FIR", "boundaryCondition": ["add zeros"], "truncation": 4.0}
        found["DIPlib"] = lambda sigma: np.asarray(
            diplib.Gauss(diplib.Image(image, None), [sigma], **options)
        )
    if image.ndim == 2 and _installed("cv2"):
        import cv2

        cv2.setNumThreads(threads)
        found["OpenCV"] = lambda sigma: cv2.GaussianBlur(
            image, (0, 0), sigma, borderType=cv2.BORDER_CONSTANT
        )
    if image.ndim == 3 and _installed("nilearn"):
        import nibabel
        from nilearn.image import smooth_img

        nifti = nibabel.Nifti1Image(image, np.eye(4))
        found["nilearn"] = lambda sigma: np.asarray(
            smooth_img(nifti, sigma * np.sqrt(8 * np.log(2))).dataobj
        )
    return found


def unit_noise(photons: Array) -> Floats:
    """Even out the noise, and take off the slope along the last axis, as one threshold needs.

    The peers are not timed for this.
    """
    even = 2 * np.sqrt(photons, dtype=np.float32)
    return even - np.median(even.reshape(-1, even.shape[-1]), axis=0)


def log_threshold(sigma: float, ndim: int) -> float:
    """Return the threshold for σ² times the Laplacian of a Gaussian, in white noise of 1."""
    return _SDS * math.sqrt(ndim * (ndim + 2) / 4) * (4 * math.pi * sigma**2) ** (-ndim / 4)


def detectors(
    sigmas: Sequence[float], ndim: int, spot_sigma: float | None = None
) -> dict[str, Callable[[Floats], Floats]]:
    """Return searches of an image of unit noise, which give the (n, axes) places of its spots.

    scikit-image searches the `sigmas`. big-fish and trackpy search only the `spot_sigma`.
    """
    from skimage import feature

    low, high, ratio = sigmas[0], sigmas[-1], sigmas[1] / sigmas[0]
    least = log_threshold(low, ndim)
    found = {
        "blob_log": lambda image: feature.blob_log(
            image, low, high, len(sigmas), least, log_scale=True
        )[:, :ndim],
        "blob_dog": lambda image: feature.blob_dog(image, low, high, ratio, least)[:, :ndim],
    }
    if spot_sigma and _installed("bigfish"):
        from bigfish.detection import detect_spots

        sizes = {"log_kernel_size": spot_sigma, "minimum_distance": spot_sigma}
        height = log_threshold(spot_sigma, ndim) / spot_sigma**2
        found["big-fish, one width"] = lambda image: detect_spots(image, height, **sizes)
    if spot_sigma and _installed("trackpy"):
        import trackpy

        diameter, axes = 2 * round(2 * spot_sigma) + 1, [*"zyx"[-ndim:]]
        # Its band-pass filter smooths by σ = 1.
        floors = {"threshold": _SDS * (4 * math.pi) ** (-ndim / 4), "percentile": 0}
        name = "trackpy, one width" + ", without numba" * (not _installed("numba"))
        found[name] = lambda image: trackpy.locate(image, diameter, **floors)[axes].to_numpy()
    return found


def on_gpu(image: Floats, sigmas: Sequence[float]) -> dict[str, Job]:
    """Return CuPy's smoothing and cuCIM's search, each from the host and back; call with a GPU."""
    import cupy
    from cupyx.scipy import ndimage

    def smooth() -> None:
        source = cupy.asarray(image)
        for sigma in sigmas:
            ndimage.gaussian_filter(source, sigma, mode="constant")
        cupy.cuda.runtime.deviceSynchronize()

    found: dict[str, Job] = {"cupyx.scipy.ndimage, smoothing only": smooth}
    if _installed("cucim"):
        from cucim.skimage.feature import blob_log

        ends = (sigmas[0], sigmas[-1], len(sigmas), log_threshold(sigmas[0], image.ndim))
        found["cuCIM blob_log"] = lambda: blob_log(cupy.asarray(image), *ends, log_scale=True).get()
    return found
