"""How often a lone map brings a warning, beside its false positives, on real null maps.

Each map is the one-sample t of a real study less its mean, with random signs. Where it is described
rightly there should be no warning; where a mistake raises the error rate there should be one.
The mistakes are tried on every fourth map.

    python -m bench.map_warnings [RUNS]
"""

import sys
from collections import Counter
from typing import Any

import nibabel
import numpy as np
from scipy import stats

import gpuscan
from bench.common import data_file, print_header, print_row, rate_text, real_noise, real_study
from gpuscan.arrays import Floats

_ORDINARY = {
    "spm_auditory/TStatistic.nii.gz": {},
    "fsl_fluency/ZStatistic.nii.gz": {},
    "fsl_fluency/TStatistic.nii.gz": {"df": 102},
    "motor_nilearn/image_10426.nii.gz": {"stat": "z"},
}


def cases(images: Floats) -> dict[str, tuple[Floats, dict[str, Any]]]:
    """Return a null map and the options of `scan`, for each way to describe it."""
    df, sd = len(images) - 1, images.std(axis=0, ddof=1)
    t = images.mean(axis=0) * np.sqrt(df + 1) / np.where(sd > 0, sd, 1)
    z = np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), df))
    return {
        "t map": (t, {"df": df}),
        "F map": (t**2, {"df": (1, df)}),
        "wrong: F called z": (t**2, {"stat": "z"}),
        "wrong: t called z": (t, {"stat": "z"}),
        "wrong: noise 1.5 times that stated": (1.5 * z, {"stat": "z"}),
        "wrong: noise twice that stated": (2 * z, {"stat": "z"}),
        "wrong: FWHM stated as 30 mm": (z, {"stat": "z", "noise_fwhm": 30}),
    }


def main(runs: int = 100) -> None:
    print_header("study", "map", "warned", "false positive", "commonest warning")
    for study in ("wager", "words"):
        rng, affine = np.random.default_rng(0), real_study(study)[1].affine
        found: dict[str, list[tuple[list[str], bool]]] = {}
        for run in range(runs):
            for name, (values, options) in cases(real_noise(study, rng)).items():
                if name.startswith("wrong") and run % 4:
                    continue
                result = gpuscan.scan(nibabel.Nifti1Image(np.float32(values), affine), **options)
                found.setdefault(name, []).append((result.warnings, result.p_value <= 0.05))
        for name, each in found.items():
            counts = (sum(map(bool, column)) for column in zip(*each, strict=True))
            said = Counter(" ".join(text.split()[:3]) for texts, _ in each for text in texts)
            commonest = max(said, key=said.__getitem__, default="")
            print_row(study, name, *(rate_text(count, len(each)) for count in counts), commonest)
    for name, options in _ORDINARY.items():
        print(name, gpuscan.scan(data_file(f"fmri/{name}"), **options).warnings)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
