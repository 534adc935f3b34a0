"""A noise model that is fitted to many frames together, on the back end."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, Self

import numpy as np

from gpuscan.arrays import Array, Floats, Indices, Mask, Take
from gpuscan.backends.cpu import CpuBackend
from gpuscan.backends.protocol import Backend, Field, Lattice
from gpuscan.domains.lattice import Region, Tile
from gpuscan.domains.support import may_have_blanks, values_at, with_finite_peaks
from gpuscan.filters.scale_space import Filter
from gpuscan.image import Image, OnDevice
from gpuscan.models.base import ImageData, ImageModel
from gpuscan.models.frames import GLANCE, Census, FrameOnDisk, Frames, scales_of
from gpuscan.models.uneven import EVEN, LocalSds


class FrameModel(ImageModel):
    """A model whose estimates and fields the back end makes, for many frames at once."""

    origin: float | None = 0.0
    """What is taken off the prepared values first; None for any level near them."""
    census: Census | None = None
    """If the image needed no preparation."""
    stored: Any = None
    """The prepared values, in any type."""
    uneven: LocalSds | None = None
    _held: dict[str, Field] | None = None
    """The fields of the frames that were fitted together, until they have been searched."""
    _row = 0

    def needs_preparing(self, data: ImageData) -> bool:
        """Say whether an image needs it even if all its voxels hold data."""
        return any(one is not None for one in (data.mask, data.background, data.noise_sd))

    @abstractmethod
    def known_sd(self, data: ImageData) -> float | None:
        """Return about the size of the prepared values' noise, unless that is to be estimated."""

    @classmethod
    @abstractmethod
    def estimate_all(
        cls,
        models: Sequence[Self],
        headers: Sequence[Image],
        frames: Frames,
        totals: Sequence[Callable[[], Floats]],
    ) -> None:
        """As `estimate`, for frames of one region and one set of options."""

    @classmethod
    @abstractmethod
    def standardise_all(cls, models: Sequence[Self], frames: Frames) -> dict[str, Field]:
        """Return ``values``, and any other fields by name. That of `frames` is used up."""

    def estimate(self, header: Image, take: Take, totals: Callable[[], Floats]) -> None:
        self.estimate_all([self], [header], FrameOnDisk(take, self.origin), [totals])

    def set_uneven(self, local: LocalSds) -> None:
        least, greatest = float(local.sds.min()), float(local.sds.max())
        self.uneven = local if max(greatest, 1 / least) > math.exp(EVEN) else None
        self.noise["sd_range"] = [least, greatest]

    @staticmethod
    def lattice_of(models: Sequence["FrameModel"]) -> Lattice:
        """Return the `uneven` noise of some frames, of which one at least has it; else 1."""
        some = next(model.uneven for model in models if model.uneven is not None)
        each = [some.sds**0 if model.uneven is None else model.uneven.sds for model in models]
        return some._replace(sds=np.concatenate(each)).on(models[0].tile)

    def load(self, data: ImageData, values: Array, tile: Tile) -> None:
        self.image, self.tile, self.stored = data.image, tile, values

    @classmethod
    def fit_all(cls, models: Sequence[Self], given: Sequence[ImageData], backend: Backend) -> None:
        """Images that hold data everywhere are searched as they are; the host prepares others."""
        first, each, whole = models[0], [*given], Region.of(given[0].image.grid, None)
        arrays, notices = [one.image.values for one in each], [[*one.image.notices] for one in each]
        arrays = arrays if whole.shape == whole.grid.shape else [*map(whole.crop, arrays)]
        as_given = not any(map(cls.needs_preparing, models, each))
        frames = first._sent(backend, each[0], whole, arrays, True) if as_given else None
        for row, census in enumerate(frames.census() if frames else ()):
            if not census.missing and not may_have_blanks(each[row].image.values, census.zeros):
                models[row].census = census
        for row, (model, data) in enumerate(zip(models, given, strict=True)):
            if model.census is not None:
                model.set_region(Region.of(data.image.grid, None))
                continue
            frames, each[row] = None, data._replace(image=with_finite_peaks(data.image))
            region, notices[row] = model.locate(each[row])
            model.set_region(region)
            arrays[row] = model.prepare(each[row])

        def kind(row: int) -> tuple[Any, ...]:
            region = models[row].region
            mask = None if region.mask is None else region.mask.tobytes()
            return region.box, mask, arrays[row].dtype

        for _, alike in groupby(range(len(models)), kind if len(models) > 1 else bool):
            rows = slice((numbers := [*alike])[0], numbers[-1] + 1)
            sent = frames or first._sent(
                backend, each[0], models[rows.start].region, arrays[rows], False
            )
            assert sent is not None
            cls._fit_alike(models[rows], each[rows], notices[rows], sent)

    def _sent(
        self, backend: Backend, data: ImageData, region: Region, arrays: list[Any], as_given: bool
    ) -> Frames | None:
        """Return None for images that are `as_given`, if a glance shows that they are not whole."""
        sample = np.array([values_at(one, region.sample(GLANCE)) for one in arrays])
        if as_given and not (np.isfinite(sample).all() and sample.all()):
            return None
        stored = arrays[0]
        if not isinstance(stored, OnDevice):
            # Once a GPU has let go of its field, any maps are made from this, so it is a copy.
            is_copy = len(arrays) > 1 or (as_given and backend.name != "cpu")
            stored = np.array(arrays) if is_copy else stored[None]
        return Frames(backend, stored, *scales_of(sample, self.origin, self.known_sd(data)))

    @classmethod
    def _fit_alike(
        cls,
        models: Sequence[Self],
        each: Sequence[ImageData],
        notices: list[list[str]],
        frames: Frames,
    ) -> None:
        stored: Any = [frames.stored] if isinstance(frames.stored, OnDevice) else frames.stored
        totals = [*map(functools.partial, (one.totals for one in models), each, stored)]
        cls.estimate_all(models, [data.image for data in each], frames, totals)
        for row, (model, data) in enumerate(zip(models, each, strict=True)):
            model.conclude(data, stored[row], notices[row])
        held = cls.standardise_all(models, frames)
        for row, model in enumerate(models):
            model._held, model._row = held, row
            if frames.backend.name == "cpu":
                model._on_host = {name: field[row] for name, field in held.items()}

    @functools.cached_property
    def _on_host(self) -> dict[str, Floats]:
        if self._held is not None and isinstance(self.stored, OnDevice):
            return {
                name: self.stored.backend.download(field)[0] for name, field in self._held.items()
            }
        scales = scales_of(np.zeros((1, 1)), self.noise.get("dark", 0.0), self.noise["sd"])
        made = self.standardise_all([self], Frames(CpuBackend(1), self.stored[None], *scales))
        return {name: field[0] for name, field in made.items()}

    def on_host(self, name: str) -> Floats | None:
        """Return one of the fields of `standardise_all`, if this frame has it."""
        return self._on_host.get(name)

    @property
    def values(self) -> Floats:  # type: ignore[override]
        return self._on_host["values"]

    @classmethod
    def field(cls, filter: Filter, frames: Sequence[Self], name: str = "values") -> Field:
        """Return one of those of `standardise_all`. A frame that lacks it has ones."""
        held, first = frames[0]._held or {}, frames[0]._row
        if name in held and all(
            one._held is held and one._row == row for row, one in enumerate(frames, first)
        ):
            return held[name][first : first + len(frames)]
        each: list[Any] = [frame.on_host(name) for frame in frames]
        return filter.upload([np.ones(filter.region.shape) if one is None else one for one in each])

    @classmethod
    def tied(cls, filter: Filter, frames: Sequence[Self], items: Indices, voxels: Indices) -> Mask:
        """Mark at least the voxels whose value is that of a diagonal neighbour, as on a plateau."""
        shape, uneven = filter.region.shape, np.array([one.uneven is not None for one in frames])
        around = (voxels + np.array([0, -1, 1])[:, None, None]).clip(0, np.subtract(shape, 1))
        at = np.ravel_multi_index((items, *np.moveaxis(around, -1, 0)), (len(frames), *shape))
        here, *beside = filter.backend.gather(cls.field(filter, frames), at)
        return np.any(beside == here, axis=0) | uneven[items]

    def release(self) -> None:
        self.plateaus = None
        # An image that came on the device is kept there, since its maps cannot be made without it.
        if not isinstance(self.stored, OnDevice):
            self._held, self.stored = None, None if "_on_host" in vars(self) else self.stored
