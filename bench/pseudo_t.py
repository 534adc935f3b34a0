"""How often the plain t and the pseudo-t find an effect, in simulated PET and real fMRI noise."""

import argparse
from collections.abc import Iterator
from typing import Any

import nibabel
import numpy as np

import gpuscan
from bench.common import (
    FWHM_PER_SIGMA,
    bump,
    print_header,
    print_row,
    real_noise,
    real_study,
    smooth_noise,
)

SHAPE, AFFINE = (36, 44, 24), np.diag([4.0, 4, 4, 1])
HOW = {"threads": 1, "backend": "cpu", "tail": "positive", "scales": 3, "kernel": "gaussian"}


def pet_study(rng: np.random.Generator) -> tuple[list[Any], dict[str, Any], Any]:
    """Six scans of a task and six of rest, stored as bytes; blood flow rises by 10% in 16 mm."""
    head = bump(SHAPE, np.array(SHAPE) / 2, np.array(SHAPE) * 0.42) > np.exp(-0.5)
    centre, scans = np.array(SHAPE) // 2 + rng.integers(-5, 6, 3), []
    rise = 0.1 * bump(SHAPE, centre, 4 / FWHM_PER_SIGMA)
    for number, noise in enumerate(smooth_noise(rng, SHAPE, 3, 12)):
        flow = np.where(head, 50 * (1 + 0.03 * noise + rise * (number < 6)), 0.3 + 0.2 * noise)
        flow = flow.clip(0) * rng.normal(1, 0.1)
        scan = nibabel.Nifti1Image(np.round(255 * flow / flow.max()).astype("u1"), AFFINE)
        scan.header.set_slope_inter(flow.max() / 255, 0)
        scans.append(nibabel.Nifti1Image.from_bytes(scan.to_bytes()))
    return scans[:6], {"versus": scans[6:], "global_scaling": True}, centre


def fmri_study(rng: np.random.Generator, name: str, height: float) -> tuple[Any, ...]:
    """A signal of 22 mm, so many local standard deviations high."""
    images, mask = real_noise(name, rng), real_study(name)[1]
    inside = mask.get_fdata() > 0
    centre = rng.choice(np.argwhere(inside))
    signal = bump(inside.shape, centre, 22 / FWHM_PER_SIGMA / np.array(mask.header.get_zooms()))
    return images + height * images[:, *centre].std() * signal * inside, {"mask": mask}, centre


def _found(images: Any, options: dict[str, Any], centre: Any) -> Iterator[bool]:
    for variance in ("auto", "smoothed"):
        peaks = gpuscan.group(images, variance=variance, draws=100, **options, **HOW).peaks
        offsets = np.column_stack([peaks[axis] for axis in "ijk"]) - centre
        yield bool(np.any(np.linalg.norm(offsets, axis=1) < 4))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    runs, rng = parser.parse_args().runs, np.random.default_rng(0)
    print_header("study", "runs", "t", "pseudo-t")
    for name, make in {
        "simulated PET, 12 scans": pet_study,
        "real fMRI noise, 30 subjects": lambda rng: fmri_study(rng, "wager", 0.8),
        "real fMRI noise, 14 subjects": lambda rng: fmri_study(rng, "words", 1.3),
    }.items():
        rates = np.mean([[*_found(*make(rng))] for _ in range(runs)], axis=0)
        print_row(name, runs, *(f"{rate:.0%}" for rate in rates))


if __name__ == "__main__":
    main()
