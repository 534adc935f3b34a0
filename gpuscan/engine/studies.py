"""Reading a group study: its images, and what its design says of each."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpuscan.engine.inputs import ImageReader
from gpuscan.errors import InputError
from gpuscan.image import Image
from gpuscan.io.align import require_same_grid
from gpuscan.io.design_table import read_design
from gpuscan.io.series import read_series
from gpuscan.models.contrast import Variables
from gpuscan.models.group import Cohort, Study
from gpuscan.options import Options


def read_study(images: Any, options: Options) -> Study:
    if options.versus is not None and (options.design is not None or options.minus is not None):
        raise InputError("--versus makes its own design; leave out --design and --minus.")
    reader, sources, cohort = ImageReader(options), options.sources, Cohort(options)
    reference: list[Image] = []

    def series(source: Any, role: str) -> Iterator[Image]:
        for image in map(reader.placed, read_series(source, options.spacing, role)):
            reference[:] = reference or [replace(image, values=np.zeros(0))]
            yield require_same_grid(image, reference[0])

    partners = series(sources["minus"], "paired image") if "minus" in sources else None
    first = cohort.add(series(images, "image"), partners)
    if "versus" in sources:
        cohort.add(series(sources["versus"], "second group's image"))
    if (count := len(cohort.names)) < 2:
        raise InputError(
            f"A group needs at least two images, and {count} came. For one, use gpuscan scan."
        )
    mask = reader.companion("mask", reference[0])
    if "design" in sources:
        table = read_design(sources["design"], options.contrast, options.columns, cohort.names)
        variables = Variables(count, table["covariates"], table["factors"], source=table["source"])
        return Study(cohort, mask, variables, options.contrast, table["notices"], table["match"])
    if options.columns is not None:
        raise InputError("--columns chooses among the columns of a table; add --design.")
    groups = {"group": ["first"] * first + ["second"] * (count - first)}
    if first == count:
        return Study(cohort, mask, Variables(count), options.contrast)
    contrast = "first - second" if options.contrast is None else options.contrast
    return Study(cohort, mask, Variables(count, factors=groups), contrast)
