"""The launches of kernels/cohort.cu. `CohortBackend` documents the methods."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuscan.arrays import Array, Floats
from gpuscan.backends.cohort import NO_VARIANCE, Box, Field, Ledger, Rule, Survey
from gpuscan.backends.portable import THREADS, ceil_div, chunks, three_sides, twin_in

# As in kernels/cohort.cu. Any other type goes up as float64.
_KINDS = [np.dtype(name) for name in ("f4", "f8", "i2", "u2", "u1")]
_PART = 1 << 14


def _typed(image: Field) -> tuple[Field, int]:
    return (None, 0) if image is None else (image.view(np.uint8), _KINDS.index(image.dtype))


class CohortOperations:
    device: Any

    @twin_in("cohort")
    def store(self, array: Array) -> Field:
        native = array.dtype.newbyteorder("=")
        return self.device.upload(array, native if native in _KINDS else np.float64).reshape(-1)

    @twin_in("cohort")
    def survey(self, image: Field, level: float) -> Field:
        parts = self.device.empty((ceil_div(image.size, _PART), len(Survey._fields)), np.float64)
        given = (*_typed(image), image.size, _PART, level)
        self.device.launch("survey_image", parts.shape[0], *given, parts)
        return parts

    @twin_in("cohort")
    def admit(
        self, ledger: Ledger | None, images: Sequence[Field], rules: Sequence[Rule], unit: float
    ) -> tuple[Ledger, Field, Field]:
        device, size, is_first = self.device, images[0].size, ledger is None
        ledger = ledger or Ledger(device.empty(size, np.float64), device.zeros(size, np.uint8))
        if {one.size for one in (*images, *ledger)} != {size} or len(rules) != len(images):
            raise ValueError(f"The images do not match {len(rules)} rules and {size} voxels.")
        difference, sums = device.empty(size), device.empty((ceil_div(size, _PART), 3), np.float64)
        image, partner = (*images, None)[:2]
        given = (*_typed(image), *_typed(partner), device.constant(rules, np.float64), unit)
        made = (int(is_first), *ledger, difference, size, _PART, sums)
        device.launch("admit_image", sums.shape[0], *given, *made)
        return ledger, difference, sums

    def components(
        self, differences: list[Field], box: Box, weights: Floats, effects: int
    ) -> tuple[Field, Field]:
        (items, count), last = weights.shape, np.subtract(box.shape, 1) @ box.strides + box.start
        if not count <= items == len(differences) or any(last >= one.size for one in differences):
            raise ValueError(f"{weights.shape} weights and {box} do not match the images.")
        device, size = self.device, math.prod(box.shape)
        images = device.empty((items, *box.shape))
        layout = (*three_sides(images), *(0, 0, *box.strides)[-3:])
        for item in reversed(range(items)):
            source, target = differences.pop()[box.start :], images[item : item + 1]
            device.launch("crop_image", chunks(target), source, target, *layout)
        field, squares = device.empty((count, *box.shape)), device.empty(box.shape, np.float64)
        given = (device.constant(weights, np.float64), items, count, effects, NO_VARIANCE**2, size)
        device.launch("design_components", ceil_div(size, THREADS), images, *given, field, squares)
        return field, squares
