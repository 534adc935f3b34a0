"""Separable filtering by separable.c. A wide Gaussian is applied mostly on a coarser grid.

A *level* has one cell for every `step` voxels, a power of 2, and is smooth enough to lose nothing
by that. A wider Gaussian goes on from a level, and is then spread back over the voxels.
"""

import functools
import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Floats
from gpuscan.backends.cpu import compiled
from gpuscan.backends.portable import require_alike
from gpuscan.backends.protocol import AxisFilter

# As in separable.c.
_ROWS, _SPAN = 4, 24
_JOB = struct.Struct("28q")
# In cells², of a level and of the spreading. Together they change a result by less than 1e-5.
_LEVEL_VARIANCE = 1.28
# In cells²: a narrower Gaussian is none once it is sampled, so it is left to the spreading.
_LEAST_VARIANCE = 0.8
# The parts are cut at so many σ, where a high background no longer shows through as a ripple.
_REACH = 5.15
# A level goes on for so many cells beyond the voxels, which the spreading reaches.
_MARGIN = 7
# With its margins, a level of a shorter axis saves nothing.
_LEAST_LENGTH = 40
# Of the central tap. Only a Gaussian cut this far out, at 4.5 σ, equals its parts in turn.
_NEGLIGIBLE_TAP = 4e-5


def suits(shape: tuple[int, ...]) -> bool:
    """Say whether a field of this shape is best filtered here."""
    long_enough = len(shape) > 2 and min(shape[1:]) > 1 and shape[-1] >= _SPAN // 2
    return long_enough and compiled.library() is not None


class _Pass(NamedTuple):
    """One axis's filter; see `Axis` in separable.c."""

    taps: Floats | None
    inputs: int
    length: int
    in_step: int = 1
    out_step: int = 1
    shift: int = 0
    gain: Floats | None = None

    def packed(self) -> tuple[Floats | None, tuple[int, ...]]:
        """Return a buffer, which must outlive the call, and the axis that points into it."""
        if self.taps is None:
            return None, (self.inputs, self.length, 0, 1, 1, 0, 0, 0)
        middle, zeros = len(self.taps) // 2, _SPAN * self.out_step
        radius = middle if self.shift else min(middle, self.length - 1)
        gain_start = 2 * (radius + zeros) + 1
        buffer = np.zeros(gain_start + max(self.length, _SPAN), np.float32)
        buffer[zeros : gain_start - zeros] = self.taps[middle - radius : middle + radius + 1]
        buffer[gain_start : gain_start + self.length] = 1 if self.gain is None else self.gain
        start = compiled.address(buffer)
        return buffer, (*self[1:3], radius, *self[3:6], start + 4 * zeros, start + 4 * gain_start)


def _unchanged(length: int, taps: Floats | None = None) -> _Pass:
    return _Pass(taps, length, length)


def _run(source: Floats, passes: Sequence[_Pass], gain: Floats | None, threads: int) -> Floats:
    """The source's items are whatever is left of it by the passes' inputs."""
    shape = [one.length for one in passes]
    result = np.empty((source.size // math.prod(one.inputs for one in passes), *shape), np.float32)
    buffers, axes = zip(*(one.packed() for one in (_unchanged(1), *passes)[-3:]), strict=True)
    step = math.prod(shape) if gain is not None and len(gain) > 1 else 0
    pointers = map(compiled.address, (source, gain, result))
    job, strips = _JOB.pack(*pointers, step, *sum(axes, ())), len(result) * -(-shape[0] // _ROWS)
    compiled.run_loop(
        compiled.library().filter, job, strips, max(source.size, result.size), threads
    )
    del buffers
    return result


@functools.lru_cache(256)
def _gaussian(variance: float) -> Floats:
    radius = math.ceil(_REACH * math.sqrt(variance))
    taps = np.exp(-(np.arange(-radius, radius + 1) ** 2) / (2 * variance))
    return taps / taps.sum()


@functools.lru_cache(256)
def _parts(stored: bytes) -> tuple[int, Floats, Floats] | None:
    """For a wide Gaussian's taps, return the step of its level, and its taps on and from that."""
    taps = np.frombuffer(stored)
    radius = len(taps) // 2
    if not 0 < taps[-1] < _NEGLIGIBLE_TAP * taps[radius] or not 0 < taps[radius - 1] < taps[radius]:
        return None
    variance, squares = (
        0.5 / math.log(taps[radius] / taps[radius - 1]),
        np.arange(-radius, radius + 1) ** 2,
    )
    step = 2 ** math.floor(math.log2(variance * (1 + 1e-9) / (2 * _LEVEL_VARIANCE)) / 2)
    if step < 2 or np.abs(taps / taps[radius] - np.exp(-squares / (2 * variance))).max() > 1e-6:
        return None
    between = variance / step**2 - 2 * _LEVEL_VARIANCE
    on_level = between if between >= _LEAST_VARIANCE else 0
    spreading = _gaussian((_LEVEL_VARIANCE + between - on_level) * step**2) * step * taps.sum()
    return step, _gaussian(on_level) if on_level else np.ones(1), spreading


class Pyramid:
    """A field, with the levels that have been made of it."""

    def __init__(self, source: Floats) -> None:
        self.shape, self.source = source.shape, np.ascontiguousarray(source, np.float32)
        self._levels = {(1,) * (source.ndim - 1): self.source}

    def level(self, steps: tuple[int, ...], threads: int) -> Floats:
        if steps not in self._levels:
            finer = tuple(step // 2 if step == max(steps) else step for step in steps)
            source, passes = self.level(finer, threads), []
            for inputs, voxels, old, new in zip(
                source.shape[1:], self.shape[1:], finer, steps, strict=True
            ):
                taps = _gaussian(_LEVEL_VARIANCE * (4 - (old > 1)))
                cells, shift = -(-(voxels - 1) // new) + 1 + 2 * _MARGIN, _MARGIN * (2 - (old > 1))
                thinning = _Pass(taps, inputs, cells, 1, 2, shift)
                passes.append(thinning if new > old else _unchanged(inputs, np.ones(1)))
            # Along the last axis, vectors make every value.
            last = passes.pop()
            passes.append(last._replace(length=last.length * last.out_step, out_step=1))
            self._levels[steps] = _run(source, passes, None, threads)[..., :: last.out_step].copy()
        return self._levels[steps]


def smooth(
    source: Pyramid, filters: Sequence[AxisFilter], gain: Floats | None, threads: int
) -> Floats:
    """See `Backend.smooth`."""
    shape = source.shape[1:]
    if gain is not None:
        gain = np.ascontiguousarray(gain, np.float32)
        require_alike(source.source, gain, or_one_item=True)
    passes = [_Pass(taps, n, n, gain=own) for (taps, own), n in zip(filters, shape, strict=True)]
    each = [
        _parts(np.asarray(one.taps, float).tobytes()) if one.length >= _LEAST_LENGTH else None
        for one in passes
    ]
    if not any(each):
        return _run(source.source, passes, gain, threads)
    field = source.level(tuple(parts[0] if parts else 1 for parts in each), threads)
    coarse = [
        _unchanged(n, parts[1]) if parts else one
        for n, parts, one in zip(field.shape[1:], each, passes, strict=True)
    ]
    if any(not parts or len(parts[1]) > 1 for parts in each):
        field = _run(field, coarse, None, threads)
    # The last axis is the dearest to spread, so it goes while the lines are fewest.
    for axis in reversed(range(len(shape))):
        if parts := each[axis]:
            cells, (step, _, taps) = coarse[axis].length, parts
            spreading = _Pass(
                taps, cells, shape[axis], step, 1, -_MARGIN * step, filters[axis].gain
            )
            if axis == len(shape) - 1:
                field = _run(field, [_unchanged(field.size // cells), spreading], None, threads)
            else:
                rest = _unchanged(math.prod(shape[axis + 1 :]))
                field = _run(field, [spreading, rest], None if axis else gain, threads)
    field = field.reshape(source.shape)
    return field if gain is None or each[0] else np.multiply(field, gain, out=field)
