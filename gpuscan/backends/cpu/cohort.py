"""From a group's images to the components of a design: the twins of kernels/cohort.cu."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gpuscan.arrays import Array, Floats
from gpuscan.backends.cohort import ABSENT, BRIGHT, DIM, NO_VARIANCE, PRESENT, Box, Ledger, Rule
from gpuscan.backends.cpu.threads import run_tasks, spans

_BLOCK_VOXELS = 2048


def store(array: Array) -> Array:
    return array.reshape(-1)


def survey(image: Array, level: float) -> Floats:
    known = image[np.isfinite(image)].astype(np.float64)
    sizes, above = np.abs(known), known[known > level]
    counts = len(known), len(known) - np.count_nonzero(known)
    return np.array(
        [[*counts, known.sum(), sizes.sum(), len(above), above.sum(), sizes.max(initial=0)]]
    )


def admit(
    ledger: Ledger | None, images: Sequence[Array], rules: Sequence[Rule], unit: float
) -> tuple[Ledger, Floats, Floats]:
    values = np.zeros(len(images[0]))
    kept = ledger or Ledger(values, np.zeros(len(values), np.uint8))
    for sign, image, rule in zip((1, -1), images, rules, strict=False):
        present = np.isfinite(image) & ((image != 0) | (not rule.zero_is_absent))
        own = np.where(present, image, np.float64(0))
        kept.marks[:] |= np.where(present, np.uint8(PRESENT), np.uint8(ABSENT))
        kept.marks[:] |= np.where(present & (own > rule.bright), np.uint8(BRIGHT), np.uint8(DIM))
        values += sign * rule.factor * own
    difference = ((values - kept.first) / unit).astype(np.float32)
    sums = [
        np.count_nonzero(values),
        *(one.sum(dtype=float) for one in (difference, abs(difference))),
    ]
    return kept, difference if ledger else (values / unit).astype(np.float32), np.array([sums])


def components(
    differences: list[Floats], box: Box, weights: Floats, effects: int, threads: int
) -> tuple[Floats, Floats]:
    images = np.empty((len(differences), *box.shape), np.float32)
    for target in images[::-1]:
        target[...] = as_strided(
            differences.pop()[box.start :], box.shape, [4 * n for n in box.strides]
        )
    rows, squares = images.reshape(len(images), -1), np.empty(images[0].size)

    def work(part: slice) -> None:
        block = rows[:, part].astype(np.float64)
        rows[: weights.shape[1], part] = made = weights.T @ block
        residual, whole = (np.einsum("iv,iv->v", one, one) for one in (made[effects:], block[1:]))
        squares[part] = np.where(residual > NO_VARIANCE**2 * whole + 1e-60, residual, 0)

    run_tasks(work, spans(len(squares), _BLOCK_VOXELS), threads)
    return images[: weights.shape[1]], squares.reshape(box.shape)
