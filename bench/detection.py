"""Detection rate against signal width: gpuscan, filters of one width, and ``blob_log``.

White noise in the 3 mm brain mask, one tail, and a signal whose matched statistic has mean ξ. Every
method's threshold is set on the same null images, to 5% false positives. A detection is a peak
within half the signal's FWHM of its centre, or two voxels if that is more; for one width, any
voxel above the threshold counts as a peak.
"""

import functools

import numpy as np
from scipy import ndimage
from skimage.feature import blob_log

import gpuscan
from bench.cells import regions
from bench.common import FWHM_PER_SIGMA, planted, print_header, print_row, rate_text
from gpuscan.arrays import Floats

VOXEL_MM, XI, LEVEL = 3.0, 6.0, 0.05
WIDTHS_MM, FIXED_MM = (6, 9, 13, 20, 30), (6, 8, 10, 13, 16, 20)
NULL_RUNS, SIGNAL_RUNS, SCALES = 1000, 100, 8
SIGMAS = np.geomspace(WIDTHS_MM[0], WIDTHS_MM[-1], SCALES) / FWHM_PER_SIGMA / VOXEL_MM
MASK = regions.region("brain")


@functools.cache
def _matrices(sigma: float, order: int, mode: str) -> list[Floats]:
    """Return SciPy's filter along each axis as a matrix, which is quicker at this size."""
    eyes = (np.eye(length, dtype=np.float32) for length in MASK.shape)
    return [ndimage.gaussian_filter1d(eye, sigma, 0, order, mode=mode) for eye in eyes]


def _filtered(image: Floats, first: Floats, second: Floats, third: Floats) -> Floats:
    return second @ (first @ image.reshape(len(image), -1)).reshape(image.shape) @ third.T


@functools.cache
def _weights(sigma: float) -> Floats:
    squares = (matrix**2 for matrix in _matrices(sigma, 0, "constant"))
    return MASK / np.sqrt(_filtered(MASK.astype(np.float32), *squares).clip(1e-12))


def _fixed_width(image: Floats, fwhm_mm: float) -> Floats:
    """Return the smoothed image as z, with each voxel's own variance."""
    sigma = fwhm_mm / FWHM_PER_SIGMA / VOXEL_MM
    return _filtered(image, *_matrices(sigma, 0, "constant")) * _weights(sigma)


def _strongest_blob(image: Floats) -> float:
    """Return the least threshold at which ``blob_log`` finds nothing."""

    def response(sigma: float) -> float:
        (a, b, c), (aa, bb, cc) = (_matrices(sigma, order, "reflect") for order in (0, 2))
        laplacian = sum(_filtered(image, *axes) for axes in ((aa, b, c), (a, bb, c), (a, b, cc)))
        return -(sigma**2) * float(np.min(laplacian))

    return max(map(response, SIGMAS))


def main() -> None:
    rng, inner = np.random.default_rng(0), np.argwhere(ndimage.binary_erosion(MASK, iterations=3))
    options = {"fwhm": (WIDTHS_MM[0], WIDTHS_MM[-1]), "spacing": VOXEL_MM, "scales": SCALES}
    options |= {"noise_sd": 1, "noise_fwhm": 0, "tail": "positive", "threads": 1}
    scanner, p_values, tops = gpuscan.Scanner(MASK, **options), [], []
    for _ in range(NULL_RUNS):
        image = rng.standard_normal(MASK.shape, np.float32) * MASK
        p_values.append(scanner.scan(image).p_value)
        tops.append([_strongest_blob(image), *(_fixed_width(image, w).max() for w in FIXED_MM)])
    blob_threshold, *thresholds = np.quantile(tops, 1 - LEVEL, axis=0)
    scanner = gpuscan.Scanner(MASK, alpha=np.quantile(p_values, LEVEL), **options)

    def found(image: Floats) -> list[Floats]:
        peaks, blobs = scanner.scan(image).peaks, np.zeros((0, 3))
        if _strongest_blob(image) > blob_threshold:
            blobs = blob_log(image, *SIGMAS[[0, -1]], SCALES, blob_threshold, log_scale=True)
        fixed = zip(FIXED_MM, thresholds, strict=True)
        return [
            np.column_stack([peaks[axis] for axis in "ijk"]),
            *(np.argwhere(_fixed_width(image, width) > least) for width, least in fixed),
            blobs[:, :3],
        ]

    names, rates = ["gpuscan", *(f"{width} mm" for width in FIXED_MM), "blob_log"], []
    print_header("signal FWHM", *names)
    for width in WIDTHS_MM:
        hits, fwhm = np.zeros(len(names)), width / VOXEL_MM
        for _ in range(SIGNAL_RUNS):
            centre = rng.choice(inner) + rng.uniform(-0.5, 0.5, 3)
            signal = planted(MASK.shape, centre, fwhm / FWHM_PER_SIGMA, XI)
            image = (rng.standard_normal(MASK.shape, np.float32) + signal) * MASK
            distances = (np.linalg.norm(places - centre, axis=1) for places in found(image))
            hits += [np.any(distance <= max(fwhm / 2, 2)) for distance in distances]
        rates.append(hits / SIGNAL_RUNS)
        print_row(f"{width} mm", *(f"{rate:.0%}" for rate in rates[-1]))
    means = np.mean(rates, axis=0)
    print_row("mean", *(f"{rate:.0%}" for rate in means))
    print(f"\nThe best single width is {FIXED_MM[np.argmax(means[1:-1])]} mm.")
    alarms = int(np.sum(np.array(p_values) <= LEVEL))
    print(f"By its own formula, gpuscan has {rate_text(alarms, NULL_RUNS)} false positives.")


if __name__ == "__main__":
    main()
