"""The pipeline for a group study, and the reading of its images and design."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuscan.backends.selection import select_backend
from gpuscan.engine.inputs import ImageReader
from gpuscan.engine.pipeline import Pipeline, ScaleSearch
from gpuscan.errors import InputError
from gpuscan.image import Image
from gpuscan.io.align import require_same_grid
from gpuscan.io.design_table import read_design
from gpuscan.io.series import read_series
from gpuscan.models.group import Cohort, GroupModel, Study
from gpuscan.options import Options
from gpuscan.result.record import Record


def search_group(images: Any, options: Options) -> Record:
    if options.versus is not None and (options.design is not None or options.minus is not None):
        raise InputError("--versus makes its own design; leave out --design and --minus.")
    selection = select_backend(options.backend, options.threads)
    read = partial(_read_study, options=options)
    return Pipeline("group", options, read, GroupModel, ScaleSearch, selection).one(images)


def _read_study(images: Any, options: Options) -> Study:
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
        return Study(cohort, mask, **table)
    if options.columns is not None:
        raise InputError("--columns chooses among the columns of a table; add --design.")
    groups = {"group": ["first"] * first + ["second"] * (count - first)}
    return Study(cohort, mask, {}, groups if first < count else {})
