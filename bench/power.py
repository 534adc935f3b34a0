"""The power that `gpuscan.power` predicts, beside the share of planted signals that are found."""

import argparse
import math

import numpy as np

import gpuscan
from bench.common import FWHM_PER_SIGMA, planted, print_header, print_row
from gpuscan.engine.images import ImagePipeline
from gpuscan.options import Options

WANTED = (0.5, 0.9)
AT_ONCE = 50
# Shape, σ searched, the signal's σ; and for a group, its size and variance.
CASES = [
    ((400,), (2, 10), 4.0, None),
    ((64, 64), (1.5, 6), 3.0, None),
    ((28, 28, 28), (1.4, 4.2), 2.4, None),
    ((64, 64), (3, 3), 3.0, None),
    ((64, 64), (3.6, 3.6), 2.0, None),
    ((64, 64), (1.8, 1.8), 4.0, None),
    ((40, 40), (1.5, 4.5), 2.6, (20, "pooled")),
    ((40, 40), (1.5, 4.5), 2.6, (20, "voxel")),
    ((40, 40), (1.5, 4.5), 2.6, (12, "voxel")),
]


def share_found(shape, sigma, signal, group, amplitude: float, runs: int) -> float:
    """Count a signal as found if a significant peak of its sign lies within its FWHM."""
    shared = {"sigma": sigma, "noise_fwhm": 0, "threads": 1, "backend": "cpu", "quiet": True}
    pipeline = ImagePipeline(Options.of("Scanner", shared | {"noise_sd": 1}))
    rng = np.random.default_rng(0)
    subjects, variance = group or (1, None)
    hits = []
    while len(hits) < runs:
        centres = np.array(shape) / 2 + rng.uniform(-2, 2, (AT_ONCE, len(shape)))
        bumps = [planted(shape, at, signal, amplitude / math.sqrt(subjects)) for at in centres]
        studies = [rng.standard_normal((subjects, *shape), np.float32) + bump for bump in bumps]
        if group is None:
            results = pipeline.run(images[0] for images in studies)
        else:
            results = [
                gpuscan.group(s, variance=variance, inference="ec", kernel="gaussian", **shared)
                for s in studies
            ]
        for centre, result in zip(centres, results, strict=True):
            points = np.column_stack([result.peaks[axis] for axis in "ijk"[: len(shape)]])
            near = np.linalg.norm(points - centre, axis=1) <= signal * FWHM_PER_SIGMA
            hits.append(np.any(near & (result.peaks["stat"] > 0)))
    return float(np.mean(hits))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs", type=int, default=1000, help="for each cell; a quarter for groups"
    )
    runs = parser.parse_args().runs
    print_header("image", "σ searched", "signal σ", *(f"predicted {power}" for power in WANTED))
    for shape, sigma, signal, group in CASES:
        design = {} if group is None else {"subjects": group[0], "variance": group[1]}
        asked = {
            "box": np.subtract(shape, 1),
            "sigma": sigma,
            "signal_fwhm": signal * FWHM_PER_SIGMA,
        }
        amplitudes = [gpuscan.power(power=power, **asked, **design).amplitude for power in WANTED]
        count = runs if group is None else runs // 4
        shares = [share_found(shape, sigma, signal, group, xi, count) for xi in amplitudes]
        name = " × ".join(map(str, shape)) + (", {} subjects, {}".format(*group) if group else "")
        widths = " to ".join(dict.fromkeys(map(str, sigma)))
        print_row(name, widths, signal, *(f"{share:.3f}" for share in shares))


if __name__ == "__main__":
    main()
