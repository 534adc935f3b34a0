"""Sign flips over 8 scales against nilearn's at one, and the memory of a large study.

Both are in the 2 mm MNI mask. gpuscan's time includes masking, smoothing and listing the peaks;
nilearn is handed the masked matrix. Cluster mass and TFCE are timed on a real study.
"""

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from threadpoolctl import threadpool_limits

import gpuscan
from bench.common import brain_mask, print_header, print_row, real_study, smooth_noise
from gpuscan.arrays import Floats

DRAWS = 1000
SEARCH = {"spacing": 2, "fwhm": (6, 30), "scales": 8, "backend": "cpu", "quiet": True}
SEARCH |= {"kernel": "gaussian"}


def subjects(count: int, fwhm_vox: float = 0) -> Iterator[Floats]:
    rng, mask = np.random.default_rng(0), brain_mask("mni")
    return (smooth_noise(rng, mask.shape, fwhm_vox) * mask for _ in range(count))


def _seconds(call: Callable[[], Any]) -> tuple[float, float]:
    """Return the wall time and the CPU time."""
    wall, cpu = time.perf_counter(), time.process_time()
    call()
    return time.perf_counter() - wall, time.process_time() - cpu


def speed(with_peer: bool) -> None:
    mask, images = brain_mask("mni"), np.array(list(subjects(30, 2.5)))
    ours = min(
        _seconds(lambda: gpuscan.group(images, mask=mask, draws=DRAWS, **SEARCH)) for _ in range(2)
    )
    print_header(f"{DRAWS} sign flips of 30 images", "wall (s)", "CPU (s)")
    print_row("gpuscan, 8 scales", *(f"{value:.2f}" for value in ours))
    if with_peer:
        from nilearn.mass_univariate import permuted_ols

        ones, masked = np.ones((30, 1)), images[:, mask]
        peer = _seconds(lambda: permuted_ols(ones, masked, n_perm=DRAWS, random_state=0))
        print_row("nilearn permuted_ols, 1 scale", *(f"{value:.2f}" for value in peer))
        print_row("ratio", *(f"{a / b:.3f}" for a, b in zip(ours, peer, strict=True)))


def clusters(draws: int) -> None:
    """nilearn's TFCE takes seconds a draw, so this uses a smaller study and few draws."""
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    images, mask = real_study("wager")
    ones, masked = np.ones((len(images), 1)), images[:, mask.get_fdata() > 0]
    peer = partial(permuted_ols, ones, masked, masker=NiftiMasker(mask).fit(), random_state=0)
    ours = partial(gpuscan.group, images, mask=mask, fwhm=14, noise_fwhm=14, threads=1)
    print_header("one width, one core", "draws", "gpuscan (CPU s)", "nilearn (CPU s)", "ratio")
    for name, count, how in (
        ("cluster", draws, {"threshold": 0.001}),
        ("tfce", draws // 5, {"tfce": True}),
    ):
        with threadpool_limits(1):
            mine = _seconds(partial(ours, statistic=name, draws=count, backend="cpu"))[1]
            theirs = _seconds(partial(peer, n_perm=count, verbose=0, **how))[1]
        print_row(name, count, f"{mine:.2f}", f"{theirs:.1f}", f"{theirs / mine:.0f}")


def _peak_gib(paths: list[Path], inference: str, draws: int) -> float:
    output = paths[0].with_name(inference)
    gpuscan.group(paths, inference=inference, draws=draws, output=output, no_report=True, **SEARCH)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**30 if sys.platform == "darwin" else 2**20)


def memory(count: int, draws: int) -> None:
    print_header(f"{count} images from files, 8 scales", "peak resident memory (GiB)")
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}.nii") for number in range(count)]
        for path, values in zip(paths, subjects(count), strict=True):
            nibabel.Nifti1Image(values, np.diag([2, 2, 2, 1])).to_filename(path)
        for inference in ("permutation", "ec"):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                peak = fresh.submit(_peak_gib, paths, inference, draws).result()
            print_row(inference, f"{peak:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "memory", "clusters"])
    parser.add_argument("--no-peer", action="store_true", help="leave out nilearn, which is slow")
    parser.add_argument("--images", type=int, default=300, help="for the memory run")
    parser.add_argument("--draws", type=int, default=DRAWS, help="for memory and clusters")
    args = parser.parse_args()
    # Memory first: a child's peak starts from its parent's.
    if args.only in (None, "memory"):
        memory(args.images, args.draws)
    if args.only in (None, "speed"):
        speed(not args.no_peer)
    if args.only in (None, "clusters") and not args.no_peer:
        clusters(args.draws)


if __name__ == "__main__":
    main()
