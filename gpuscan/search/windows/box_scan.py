"""Boxes that do not overlap, strongest first."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Floats, Indices
from gpuscan.backends.box_search import BoxSearch
from gpuscan.backends.protocol import Backend


class Box(NamedTuple):
    stat: float
    corner: Indices
    sides: Indices

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.corner, self.corner + self.sides))


class BoxScan:
    """The boxes of one (channels, *spatial) image of data less their mean."""

    def __init__(self, backend: Backend, excess: Floats, search: BoxSearch, floor: float) -> None:
        self._backend, self._excess, self._search, self._floor = backend, excess, search, floor
        self._rescan()
        self.strongest = float(np.abs(self._scores).max())

    def distinct(self) -> Iterator[Box]:
        """Yield, down to the floor, the strongest box that overlaps none before it.

        A strong box drags a fitted baseline along, and the rest of the image then seems to depart
        from it. So when a box is not significant against the baseline of what is left, the search
        goes on from that baseline.
        """
        if self.strongest < self._floor:
            return
        gaps = self._search.excluded
        self._taken = np.zeros(self._scores.shape, bool) if gaps is None else gaps.copy()
        self._excess = self._excess.copy()
        self._search = self._search._replace(excluded=self._taken)
        stale = False
        while (box := self._next()) is not None:
            if stale and self._search.total < math.inf:
                if (refit := self._refitted()) is None:
                    return
                shift, search = refit
                if self._score(box, search, shift) * np.sign(box.stat) < self._floor:
                    self._excess[:, ~self._taken] -= shift[:, None]
                    self._search, stale = search, False
                    self._rescan()
                    continue
            yield box
            self._remove(box)
            stale = True

    def _rescan(self) -> None:
        scores, sizes = self._backend.best_boxes(self._excess[None], self._search, self._floor)
        self._scores, self._sizes = scores[0], sizes[0]

    def _next(self) -> Box | None:
        centre = np.unravel_index(np.abs(self._scores).argmax(), self._scores.shape)
        if abs(stat := float(self._scores[centre])) < self._floor or stat == 0:
            return None
        sides = self._search.sides(self._sizes[centre])
        return Box(stat, np.array(centre) - (sides - 1) // 2, sides)

    def _refitted(self) -> tuple[Floats, BoxSearch] | None:
        """Return how far the baseline of what is left has moved, unless nothing there varies."""
        search, left = self._search, int(np.count_nonzero(~self._taken))
        shift = self._excess.reshape(len(self._excess), -1).sum(axis=1) / left
        mean = 1.0 if search.law == "gaussian" else float(search.mean + shift[0])
        # Counts are whole, so a total under a half is none, up to rounding.
        if mean * left < 0.5 or (search.law == "bernoulli" and (1 - mean) * left < 0.5):
            return None
        return shift, search._replace(mean=mean, total=mean * left)

    def _score(self, box: Box, search: BoxSearch, shift: Floats) -> float:
        voxels = int(box.sides.prod())
        sums = self._excess[:, *box.slices].reshape(-1, voxels).sum(axis=1) - voxels * shift
        excess = sums[0] if len(sums) == 1 else np.linalg.norm(sums)
        return float(search.score(np.asarray(excess), voxels * search.mean))

    def _remove(self, box: Box) -> None:
        """Exclude a box, and scan again the centres whose boxes could have touched it."""
        self._taken[box.slices], self._excess[:, *box.slices], self._scores[box.slices] = True, 0, 0
        high, end = np.array(self._search.high), box.corner + box.sides
        first, start = np.maximum(box.corner - high // 2, 0), np.maximum(box.corner - high, 0)
        near = tuple(map(slice, first, end + high // 2))
        if np.abs(self._scores[near]).max() < self._floor:
            return
        part, mean = tuple(map(slice, start, end + high)), self._search.mean
        local = mean[part] if isinstance(mean, np.ndarray) else mean
        search = self._search._replace(mean=local, excluded=self._taken[part])
        scores, sizes = self._backend.best_boxes(self._excess[None, :, *part], search, self._floor)
        within = tuple(map(slice, first - start, end + high // 2 - start))
        self._scores[near], self._sizes[near] = scores[0][within], sizes[0][within]
