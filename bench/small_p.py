"""The formula's p-value over that of importance sampling, from 0.05 down to 1e-6."""

import math

import numpy as np

from bench.cells import regions
from bench.common import print_header, print_row
from gpuscan.engine.images import ImagePipeline
from gpuscan.engine.pipeline import KEEP_BYTES
from gpuscan.inference.formula import formula_null
from gpuscan.inference.simulation import simulated_null
from gpuscan.options import Options

LEVELS = (0.05, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
CASES = (
    ("square", 0, {}),
    ("square", 3, {"tail": "positive"}),
    ("square", 0, {"background": "local"}),
    ("brain", 0, {"fwhm": (3, 12)}),
    ("brain", 3, {}),
    ("shell", 0, {"fwhm": (3, 12)}),
)
DRAWS = 2000


def main() -> None:
    print_header("region", "noise FWHM", "options", *(f"p = {p:g}" for p in LEVELS))
    for where, width, options in CASES:
        mask = regions.region(where)
        given = {"mask": mask, "noise_sd": 1, "noise_fwhm": width, "draws": DRAWS} | options
        pipeline = ImagePipeline(Options.of("Scanner", given))
        data = pipeline.read(np.random.default_rng(0).standard_normal(mask.shape))
        model = pipeline.fit(data, pipeline.options)
        filter = model.filter(pipeline.selection.backend, KEEP_BYTES)
        simulated = simulated_null(model, filter, formula := formula_null(model, filter))
        heights = np.arange(3, 9, 0.002)
        cells = []
        for level in LEVELS:
            height = heights[np.argmax(formula.log_p(heights) <= math.log(level))]
            p = math.exp(simulated.log_p(height))
            error = simulated.standard_error(height) or math.nan
            cells.append(f"{level / p:.2f} ± {level / p * error / p:.2f}")
        extra = "; ".join(f"{key} {value}" for key, value in options.items())
        print_row(regions.describe(where), width, extra, *cells)


if __name__ == "__main__":
    main()
