"""The loops that the build compiles from C if it finds a compiler. Each has a NumPy twin."""

import ctypes
import functools
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuscan.arrays import Floats, Indices
from gpuscan.backends.cpu.threads import run_tasks, spans
from gpuscan.backends.protocol import AxisFilter

# As in separable.c.
_ROWS, _SPAN = 4, 24
_TASK_VOXELS = 1 << 17
_TASKS_PER_THREAD = 4
# Thinning to one sample in σ / 1.6 changes the result by less than 1e-5 of its size.
_SIGMAS_PER_STEP = 1.6
# Of the central tap. Only a Gaussian cut this far out, at 4.5 σ, equals its two halves in turn.
_NEGLIGIBLE_TAP = 4e-5


@functools.cache
def library() -> Any:
    """Return the compiled code, or None if it is absent, switched off or of no use here."""
    if os.environ.get("GPUSCAN_PURE_PYTHON"):
        return None
    try:
        loaded = ctypes.CDLL(str(Path(__file__).with_name("libloops.so")))
    except OSError:
        return None
    loaded.find_maxima.restype = ctypes.c_int64
    loaded.cluster_mass.restype = loaded.enhancement.restype = ctypes.c_double
    return loaded if loaded.usable() else None


class _Window(ctypes.Structure):
    _fields_ = (
        ("layers", ctypes.c_void_p * 3),
        ("floors", ctypes.c_void_p),
        *((name, ctypes.c_int64) for name in ("nz", "ny", "nx")),
        ("sign", ctypes.c_float),
    )


def maxima_finder(
    window: Sequence[Floats], centre: int, sign: int, floors: Floats
) -> Callable[[slice], Indices]:
    """See `stencil.maxima_finder`."""
    fields, shape = [np.ascontiguousarray(f, np.float32) for f in window], window[centre].shape
    if any(field.shape != shape for field in fields):
        raise ValueError("The layers of a window must have one shape.")
    least = np.ascontiguousarray(floors, np.float32)

    def find(part: slice) -> Indices:
        layers = tuple([None, *(field.ctypes.data for field in fields), None][centre : centre + 3])
        described = _Window(layers, least.ctypes.data, *(1, 1, *shape[1:])[-3:], sign)
        found = np.empty(part.stop - part.start, np.int64)
        ends = ctypes.c_int64(part.start), ctypes.c_int64(part.stop)
        count = library().find_maxima(ctypes.byref(described), *ends, found.ctypes)
        return found[:count].copy()

    return find


class _Axis(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("inputs", "length", "radius")),
        *((name, ctypes.c_int64) for name in ("in_step", "out_step", "shift")),
        *((name, ctypes.c_void_p) for name in ("taps", "gain")),
    )


class _FilterCall(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("src", "factors", "dst")),
        *((name, ctypes.c_int64) for name in ("items", "factors_step", "first", "last")),
        *((name, _Axis) for name in "zyx"),
    )


def suits_smoothing(shape: tuple[int, ...]) -> bool:
    """Say whether a field of this shape is best filtered here."""
    return (
        library() is not None and len(shape) > 2 and min(shape[1:]) > 1 and shape[-1] >= _SPAN // 2
    )


class _Pass(NamedTuple):
    """One axis's filter, which may change the step between samples."""

    taps: Floats
    gain: Floats | None
    inputs: int
    length: int
    in_step: int = 1
    out_step: int = 1
    shift: int = 0

    def packed(self) -> tuple[Floats, _Axis]:
        """Return a buffer, which must outlive the call, and the axis that points into it."""
        middle, zeros = len(self.taps) // 2, _SPAN * self.out_step
        radius = middle if self.shift else min(middle, self.length - 1)
        gain_start = 2 * (radius + zeros) + 1
        buffer = np.zeros(gain_start + max(self.length, _SPAN), np.float32)
        buffer[zeros : gain_start - zeros] = self.taps[middle - radius : middle + radius + 1]
        buffer[gain_start:][: self.length] = 1 if self.gain is None else self.gain
        address, steps = buffer.ctypes.data, self[4:]
        pointers = (address + 4 * zeros, address + 4 * gain_start)
        return buffer, _Axis(self.inputs, self.length, radius, *steps, *pointers)


def _run(source: Floats, passes: Sequence[_Pass], gain: Floats | None, threads: int) -> Floats:
    shape = [one.length for one in passes]
    result, size = np.empty((len(source), *shape), np.float32), math.prod(shape)
    packed = [one.packed() for one in (_Pass(np.ones(1), None, 1, 1), *passes)[-3:]]
    step = size if gain is not None and len(gain) > 1 else 0

    def work(task: tuple[slice, slice]) -> None:
        items, part = task
        factors = None if gain is None else gain.ctypes.data + 4 * step * items.start
        pointers = (source[items].ctypes.data, factors, result[items].ctypes.data)
        counts = (items.stop - items.start, step, part.start, part.stop)
        if library().filter(
            ctypes.byref(_FilterCall(*pointers, *counts, *(axis for _, axis in packed)))
        ):
            raise MemoryError

    parts = int(np.clip(max(size, source[0].size) // _TASK_VOXELS, 1, _TASKS_PER_THREAD * threads))
    rows = spans(shape[0], _ROWS * -(-shape[0] // (_ROWS * parts)))
    groups = spans(len(source), max(1, _TASK_VOXELS // size))
    run_tasks(work, [(items, part) for items in groups for part in rows], threads, blas=False)
    return result


def _halves(axis_filter: AxisFilter, length: int) -> tuple[_Pass, _Pass] | None:
    """Split a wide Gaussian into one that thins the samples out and one that fills them in."""
    taps, radius = axis_filter.taps, len(axis_filter.taps) // 2
    if not 0 < taps[-1] < _NEGLIGIBLE_TAP * taps[radius] or not 0 < taps[radius - 1] < taps[radius]:
        return None
    variance = 0.5 / math.log(taps[radius] / taps[radius - 1])
    step, squares = int(math.sqrt(variance) / _SIGMAS_PER_STEP), np.arange(-radius, radius + 1) ** 2
    if step < 2 or length < 2 * radius:
        return None
    if np.abs(taps / taps[radius] - np.exp(-squares / (2 * variance))).max() > 1e-6:
        return None
    # A half has variance σ²/2, so it is cut at more of its own σ than the whole: 0.6 > 1/2.
    half = np.exp(-squares[squares <= radius**2 * 0.6] / variance)
    margin = len(half) // 2
    coarse = (length + 2 * margin) // step + 1
    height = step * taps[radius] / (half @ half)
    return (
        _Pass(half, None, length, coarse, 1, step, margin),
        _Pass(half * height, axis_filter.gain, coarse, length, step, 1, -margin),
    )


def smooth(
    source: Floats, filters: Sequence[AxisFilter], gain: Floats | None, threads: int
) -> Floats:
    """See `Backend.smooth`. Between a wide Gaussian's halves, the other axes cost much less."""
    shape, source = source.shape[1:], np.ascontiguousarray(source, np.float32)
    if gain is not None:
        gain = np.ascontiguousarray(gain, np.float32)
        if gain.shape not in (source.shape, (1, *shape)):
            raise ValueError(f"Fields of shapes {source.shape} and {gain.shape} do not match.")
    passes = [_Pass(*one, length, length) for one, length in zip(filters, shape, strict=True)]
    if (halves := _halves(filters[0], shape[0])) is None:
        return _run(source, passes, gain, threads)
    coarse, rest = _run(source, [halves[0], *passes[1:]], None, threads), math.prod(shape[1:])
    filled = _run(coarse, [halves[1], _Pass(np.ones(1), None, rest, rest)], gain, threads)
    return filled.reshape(source.shape)
