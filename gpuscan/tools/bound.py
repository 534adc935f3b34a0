"""The most that any GPU could gain: one CPU thread's time over the CUDA path's time on the host.

The CUDA back end runs on a GPU that does nothing. A first run has the CPU back end beside it, and
records what each operation should have brought to the host. The timed runs are fed that record.
"""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from gpuscan.backends.cpu import CpuBackend
from gpuscan.backends.cuda import CudaBackend
from gpuscan.tools.idle_gpu import IdleGpu

_CONTAINERS = (tuple, list, deque, dict)
_HOST_DATA = (np.ndarray, np.generic, np.dtype, int, float, str, type(None))
# Windows counts CPU time in steps of 16 ms.
_clock = time.perf_counter if sys.platform == "win32" else time.process_time
_ON_DEVICE = object()


class ReplayError(RuntimeError):
    """A run did not ask the back end for what the recorded one did."""


def _each(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Return a container like `first`, of `function` of its parts and the others'."""
    if isinstance(first, dict):
        return {key: function(first[key], *(one[key] for one in others)) for key in first}
    parts = [function(*alike) for alike in zip(first, *others, strict=True)]
    return getattr(first, "_make", type(first))(parts)


class _Twins:
    """Something on the idle GPU, such as a field, with its values on the CPU."""

    def __init__(self, idle: Any, real: Any) -> None:
        self.sides = idle, real

    def __getattr__(self, name: str) -> Any:
        return _paired(*(getattr(side, name) for side in self.sides))

    def __getitem__(self, key: Any) -> Any:
        return _paired(*(side[key] for side in self.sides))

    def __len__(self) -> int:
        return len(self.sides[1])

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        outcomes = []
        for number, function in enumerate(self.sides):
            own, named = _side(number, (arguments, keywords))
            outcomes.append(function(*own, **named))
        return _paired(*outcomes)


def _side(number: int, value: Any) -> Any:
    if isinstance(value, _CONTAINERS):
        return _each(partial(_side, number), value)
    return value.sides[number] if isinstance(value, _Twins) else value


def _paired(idle: Any, real: Any) -> Any:
    """What the CUDA back end gives as host data is taken from the CPU."""
    if isinstance(idle, _CONTAINERS) and type(idle) is type(real):
        return _each(_paired, idle, real)
    return real if isinstance(idle, _HOST_DATA) else _Twins(idle, real)


def _kept(outcome: Any) -> Any:
    if isinstance(outcome, _CONTAINERS):
        return _each(_kept, outcome)
    return _ON_DEVICE if isinstance(outcome, _Twins) else copy(outcome)


def _filled(kept: Any, idle: Any) -> Any:
    """The copy of a recorded array stands for the host's part in its download."""
    if kept is _ON_DEVICE:
        return idle
    return _each(_filled, kept, idle) if isinstance(kept, _CONTAINERS) else copy(kept)


class _Call(NamedTuple):
    request: tuple[Any, ...]
    """The operation's name and its arguments' shapes."""
    outcome: Any
    """Its host data, with `_ON_DEVICE` for the rest."""


_END = _Call((), None)


def _request(name: str, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return (name, *[getattr(one, "shape", None) for one in arguments])


class _Recorder:
    """Poses as the CUDA back end, and runs each operation on the CPU too."""

    def __init__(self, idle: CudaBackend) -> None:
        self._idle, self._real = idle, CpuBackend(1)
        self.calls: list[_Call] = []

    def __getattr__(self, name: str) -> Any:
        if not callable(member := getattr(self._idle, name)):
            return member

        def recorded(*arguments: Any, **keywords: Any) -> Any:
            outcome = _Twins(member, getattr(self._real, name))(*arguments, **keywords)
            self.calls.append(_Call(_request(name, arguments), _kept(outcome)))
            return outcome

        return recorded


class _Player:
    """The CUDA back end on the idle GPU, with the host data of a recorded run."""

    def __init__(self, idle: CudaBackend, calls: Iterator[_Call]) -> None:
        self._idle, self._calls = idle, calls

    def __getattr__(self, name: str) -> Any:
        if not callable(member := getattr(self._idle, name)):
            return member

        def replayed(*arguments: Any, **keywords: Any) -> Any:
            recorded = self.expect(_request(name, arguments))
            return _filled(recorded, member(*arguments, **keywords))

        vars(self)[name] = replayed
        return replayed

    def expect(self, request: tuple[Any, ...]) -> Any:
        """Return the next call's outcome. The request after the last is ()."""
        call = next(self._calls, _END)
        if call.request != request:
            raise ReplayError(
                f"The replay asked for {request or 'nothing more'} where the recorded run asked "
                f"for {call.request or 'nothing more'}, so no bound is given."
            )
        return call.outcome


def _cpu_seconds(run: Callable[[Any], Any], backend: Any) -> float:
    start = _clock()
    run(backend)
    return _clock() - start


def host_bound(run: Callable[[Any], Any], repeats: int) -> dict[str, Any]:
    """Return the bound for ``run(backend)``, the CPU times behind it, and what the GPU is asked.

    The runs of the two sides take turns, and each replay has a new device, with no constants yet.
    """
    gpu, whole, host = IdleGpu(), [], []
    with threadpool_limits(1, "blas"):
        run(recorder := _Recorder(CudaBackend(gpu.device())))
        for _ in range(repeats):
            whole.append(_cpu_seconds(run, CpuBackend(1)))
            player = _Player(CudaBackend(gpu.device()), iter(recorder.calls))
            host.append(_cpu_seconds(run, player))
            player.expect(())
    times = {"one_thread_seconds": min(whole), "seconds": min(host)}
    return times | {"share": min(host) / min(whole), "bound": min(whole) / min(host), **gpu.counts}
