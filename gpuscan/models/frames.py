"""Many frames of one region, on a back end: their census, and samples of them."""

from typing import Any, NamedTuple

import numpy as np

from gpuscan.arrays import Array, Floats, Indices, Take
from gpuscan.backends.cpu import CpuBackend
from gpuscan.backends.protocol import Backend, Field
from gpuscan.image import OnDevice

# So many values show the order of magnitude of an image, and most backgrounds of zeros.
GLANCE = 256
# The powers of 2 whose inverse is an ordinary float64 too.
_MOST_TWOS = 1000


def scales_of(
    sample: Array, origin: float | None, sd: float | None = None
) -> tuple[Floats, Floats]:
    """For (frames, n) values, return origins and powers of 2 with which float32 loses nothing.

    With no `origin` given, each is one of the lower values. `sd` is the noise's, if that is known.
    """
    ordered = np.sort(np.where(np.isfinite(sample), sample, 0).astype(np.float64))
    origins = ordered[:, len(ordered.T) // 8] if origin is None else np.full(len(sample), origin)
    sizes = np.sort(np.abs(ordered / 2 - origins[:, None] / 2))
    middles = (np.count_nonzero(sizes == 0, axis=1) + len(sizes.T) - 1) // 2
    usual = sizes[np.arange(len(sizes)), middles]
    twos = np.frexp(np.where(usual > 0, usual, origins) if sd is None else 0 * usual + sd)[1]
    return origins, np.ldexp(1.0, twos.clip(-_MOST_TWOS, _MOST_TWOS))


class Census(NamedTuple):
    """Of one image's values."""

    missing: int
    zeros: int
    least: float
    at_least: int
    greatest: float
    at_greatest: int


class Frames:
    """Images on a region's box, as a field of their values less `origins`, over `units`."""

    def __init__(self, backend: Backend, stored: Any, origins: Floats, units: Floats) -> None:
        self.backend, self.stored, self.origins, self.units = backend, stored, origins, units
        array = stored.array.reshape(1, *stored.shape) if isinstance(stored, OnDevice) else stored
        self.field = backend.convert(array, origins, 1 / units)

    def take(self, points: Indices, others: Indices | None = None) -> Field:
        """See `Backend.take`."""
        sent = (None if one is None else self.backend.points(one) for one in (points, others))
        return self.backend.take(self.field, *sent)

    def reader(self, row: int) -> Take:
        """Return what gives one frame's own values."""
        return self.stored.take if isinstance(self.stored, OnDevice) else self.stored[row].take

    def census(self) -> list[Census]:
        """Values that float32 cannot tell apart are counted as one."""
        (parts,) = self.backend.fetch(self.backend.census(self.field, -self.origins / self.units))
        missing, zeros, lows, at_lows, highs, at_highs = np.moveaxis(parts.astype(float), -1, 0)
        columns = [missing.sum(axis=1), zeros.sum(axis=1)]
        for values, counts, end in ((lows, at_lows, np.fmin), (highs, at_highs, np.fmax)):
            extreme = end.reduce(values, axis=1)
            ties = np.sum(counts * (values == extreme[:, None]), axis=1)
            columns += [self.origins + self.units * extreme, ties]
        return [*map(Census._make, np.transpose(columns).tolist())]


class FrameOnDisk(Frames):
    """One image that is seen only through a function. The first sample settles its scales."""

    def __init__(self, take: Take, origin: float | None) -> None:
        self.backend, self._take, self._origin = CpuBackend(1), take, origin
        self.units = np.zeros(0)

    def take(self, points: Indices, others: Indices | None = None) -> Field:
        wanted = np.array([points] if others is None else [points, others])
        values = np.asarray(self._take(wanted.clip(0)))
        if not len(self.units):
            sample = values[wanted >= 0]
            self.origins, self.units = scales_of(
                sample[None, :: len(sample) // GLANCE + 1], self._origin
            )
        found = self.backend.convert(values[None], self.origins, 1 / self.units)[0]
        found[wanted < 0] = np.nan
        return found if others is None else found[:1] - found[1:]

    def reader(self, row: int) -> Take:
        return self._take
