"""The operations whose kernels run on a GPU and, compiled, on the CPU. `Backend` documents them.

A kernel given arrays of the wrong size would read or write other memory without complaint, so
shapes and indices are checked before each launch.
"""

import functools
import math
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from gpuscan.arrays import Array, Floats, Indices
from gpuscan.backends.protocol import (
    LARGEST,
    SHOULDER_BIT,
    Backend,
    Field,
    Floors,
    Lattice,
    LatticeUse,
    MaximaList,
    Ring,
)

if TYPE_CHECKING:
    from gpuscan.backends.profiles import Patches, Problem

_Method = TypeVar("_Method", bound=Callable[..., Any])
# As in the kernels.
THREADS, CHUNK = 256, 2048
_LATTICE_SPAN, _LATTICE_LINES, _PLACES, _FIGURES = 2048, 16, 4, 7
STORED = [np.dtype(name) for name in ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")]
# Few enough to stay in the cache for the second look, and to be counted in float32.
_CENSUS_PART = 1 << 15
_PATCH_BLOCKS = 64
# Finding more points among the constants would take longer than sending them again.
_MOST_KEPT_POINTS = 1 << 16
# So many maxima come down with their count, which saves waiting for the device twice.
_FIRST_MAXIMA = 256
_MOST_FLOAT = float(np.finfo(np.float32).max)


def ceil_div(count: int, size: int) -> int:
    """Return how many groups of `size` it takes to hold `count`."""
    return -(-count // size)


def item_size(field: Field) -> int:
    return math.prod(field.shape[1:])


def chunks(field: Field) -> int:
    """Count the blocks of a kernel that calls ``block_chunk``."""
    return field.shape[0] * ceil_div(item_size(field), CHUNK)


def three_sides(field: Field) -> tuple[int, ...]:
    return (1, 1, *field.shape[1:])[-3:]


def require_alike(field: Field, *others: Field | None, or_one_item: bool = False) -> None:
    allowed = (field.shape, (1, *field.shape[1:])) if or_one_item else (field.shape,)
    for other in others:
        if other is not None and other.shape not in allowed:
            raise ValueError(f"Fields of shapes {field.shape} and {other.shape} do not match.")


def require_within(field: Field, indices: Indices) -> None:
    if indices.min() < 0 or indices.max() >= field.size:
        raise IndexError(
            f"Indices from {indices.min()} to {indices.max()} leave a field of {field.size}."
        )


def window_arguments(window: Sequence[Field], centre: int) -> tuple[Any, ...]:
    if not 0 <= centre < len(window) <= 3:
        raise ValueError(f"There is no layer {centre} in a window of {len(window)} (at most 3).")
    require_alike(window[centre], *window)
    return (*window, *[None] * (3 - len(window)), centre, *three_sides(window[centre]))


def euler_curves(backend: Backend, *counts: Field) -> Indices:
    """Return the Euler characteristic of ``{field >= b}`` for each item of some `euler_counts`, at
    each of `EULER_THRESHOLDS`.
    """
    cells = np.concatenate(backend.fetch(*counts)).view(np.int64)
    return cells[:, :0:-1].cumsum(axis=1)[:, ::-1]


def least_and_greatest(rows: Array) -> Floats:
    """For rows of minus the least and the greatest, as values or as the kernels' ``sort_key``."""
    if rows.dtype == np.uint32:
        rows = np.where(rows >> 31, rows & 0x7FFFFFFF, ~rows).view(np.float32)
    return rows * np.array([-1, 1], np.float32)


def extremes(backend: Backend, field: Field) -> Floats:
    """Return (items, 2): each item's least and greatest value, NaN skipped (NaN if all are)."""
    sides = (backend.raise_best(None, field, sign, math.inf) for sign in (-1, 1))
    return least_and_greatest(np.column_stack(backend.fetch(*sides)))


def read_maxima(backend: Backend, found: MaximaList) -> tuple[Indices, Floats] | int:
    """Return the keys and their rows, in order; or their number, if there was no room for all."""
    total, keys, rows = backend.fetch(*(part[:_FIRST_MAXIMA] for part in found))
    if (count := int(total[0])) > found.keys.size:
        return count
    if count > _FIRST_MAXIMA:
        keys, rows = backend.fetch(found.keys[:count], found.rows[:count])
    order = np.argsort(keys[:count])
    return keys[order], rows[order]


def local_maxima(backend: Backend, window: Sequence[Field], centre: int, floors: Floors) -> Indices:
    """Return the indices of `Backend.add_maxima` at once."""
    found: tuple[Indices, Floats] | int = _FIRST_MAXIMA + window[0].size // 64
    while isinstance(found, int):
        backend.add_maxima(listed := backend.maxima_list(found, 0), 0, window, centre, floors)
        found = read_maxima(backend, listed)
    return found[0] % (1 << SHOULDER_BIT)


def twin_in(module: str) -> Callable[[_Method], _Method]:
    """With no compiled code, call the function of the same name in a module of `cpu`."""

    def decorate(method: _Method) -> _Method:
        @functools.wraps(method)
        def chosen(self: "PortableOperations", *arguments: Any, **keywords: Any) -> Any:
            if self.device is not None:
                return method(self, *arguments, **keywords)
            twin = getattr(import_module(f"gpuscan.backends.cpu.{module}"), method.__name__)
            return twin(*arguments, **keywords)

        return cast(_Method, chosen)

    return decorate


class PortableOperations:
    device: Any

    def _for_items(self, field: Field, values: Floats, *row: int, dtype: Any = np.float32) -> Field:
        if np.shape(values) != (field.shape[0], *row):
            raise ValueError(f"{np.shape(values)} numbers do not match a field of {field.shape}.")
        return self.device.upload(values, dtype)

    def _is_here(self, array: Any) -> bool:
        return False

    def fetch(self, *fields: Field) -> list[Array]:
        return [*fields] if self.device is None else self.device.download_all(fields)

    @twin_in("images")
    def convert(self, array: Any, origins: Floats, factors: Floats) -> Field:
        if not self._is_here(array):
            native = array.dtype.newbyteorder("=")
            array = self.device.upload(array, native if native in STORED else np.float64)
        field, stored = self.device.empty(array.shape), STORED.index(array.dtype)
        scales = self._for_items(field, np.column_stack([origins, factors]), 2, dtype=np.float64)
        given = (array.view(np.uint8), stored, scales, LARGEST)
        self.device.launch("convert", chunks(field), *given, field, item_size(field))
        return field

    @twin_in("images")
    def census(self, field: Field, levels: Floats) -> Field:
        items, parts = field.shape[0], ceil_div(item_size(field), _CENSUS_PART)
        found = self.device.empty((items, parts, 6))
        arrays = (field, self._for_items(field, levels), found)
        self.device.launch("census", items * parts, *arrays, item_size(field), parts, _CENSUS_PART)
        return found

    def adjust(
        self,
        field: Field,
        offset: ArrayLike,
        factor: ArrayLike,
        low: ArrayLike = -LARGEST,
        high: ArrayLike = LARGEST,
    ) -> None:
        rows = np.empty((field.shape[0], 4))
        rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3] = offset, factor, low, high
        self.adjust_by_rows(field, np.clip(rows, -_MOST_FLOAT, _MOST_FLOAT, out=rows))

    @twin_in("images")
    def adjust_by_rows(self, field: Field, rows: Floats) -> None:
        each = self._for_items(field, rows, 4)
        self.device.launch("adjust", chunks(field), field, each, item_size(field))

    @twin_in("images")
    def deflate(self, field: Field, spreads: Field, own: Field) -> None:
        if not spreads.size == own.size == field.shape[0]:
            raise ValueError(f"{spreads.size} spreads do not match a field of {field.shape}.")
        self.device.launch("deflate", chunks(field), field, spreads, own, item_size(field))

    @twin_in("images")
    def stabilise(self, field: Field, growths: Floats) -> Field:
        each, result = self._for_items(field, growths), self.device.empty(field.shape)
        self.device.launch("stabilise", chunks(field), field, each, result, item_size(field))
        return result

    @twin_in("images")
    def apply_lattice(
        self,
        use: LatticeUse,
        lattice: Lattice,
        field: Field = None,
        other: Field = None,
        gain: Field = None,
    ) -> Field:
        device, shape, items = self.device, tuple(map(len, lattice.firsts)), len(lattice.values)
        field = device.empty((items, *shape)) if field is None else field
        require_alike(field, other)
        require_alike(field, gain, or_one_item=True)
        if field.shape[1:] != shape or items not in (1, field.shape[0]):
            raise ValueError(f"A lattice for {items, *shape} does not match {field.shape}.")
        axes: list[Any] = []
        for first, weights, cells in [
            *[(np.zeros(1), np.ones((1, 1)), 1)] * 2,
            *zip(*lattice[1:], lattice.values.shape[1:], strict=True),
        ][-3:-1]:
            axes += [
                device.constant(first, np.int32),
                device.constant(weights),
                weights.shape[1],
                cells,
            ]
        (nz, ny, nx), spans = three_sides(field), ceil_div(shape[-1], _LATTICE_SPAN)
        stride = item_size(field) if gain is not None and gain.shape[0] > 1 else 0
        fields = (field, other, gain, stride, get_args(LatticeUse).index(use))
        levels, strips = lattice.levels(), ceil_div(ny, _LATTICE_LINES)
        columns = device.upload(lattice.spread(1)) if np.isnan(levels).any() else None
        given = (device.upload(levels), columns, field.shape[0] // items, *axes, nz, ny, nx)
        device.launch("apply_lattice", items * nz * strips * spans, *fields, *given, strips, spans)
        return field

    @twin_in("images")
    def tilted_sums(self, field: Field, sign: int, levels: Floats, reach: float) -> Field:
        sums = self.device.empty((field.shape[0], chunks(field) // field.shape[0]), np.float64)
        tilts = (self.device.constant(levels), len(levels), reach, sign)
        self.device.launch("tilted_sums", chunks(field), field, *tilts, sums, item_size(field))
        return sums

    def points(self, points: Indices) -> Field:
        if self.device is None:
            return points
        send = self.device.constant if points.size <= _MOST_KEPT_POINTS else self.device.upload
        return send(points, np.int64).reshape(points.shape)

    @twin_in("samples")
    def take(self, field: Field, points: Field, others: Field = None) -> Field:
        require_alike(points, others)
        found = self.device.empty((field.shape[0], *points.shape))
        arguments = (field, item_size(field), points, others, found, points.size)
        self.device.launch("take", chunks(found), *arguments)
        return found

    @twin_in("samples")
    def probe(self, field: Field, stencil: Field) -> tuple[Field, Field]:
        rows, count = stencil.shape
        heights, slopes = (self.device.empty((field.shape[0], count)) for _ in range(2))
        given = (field, item_size(field), stencil, rows // 2)
        self.device.launch("probe", chunks(heights), *given, heights, slopes, count)
        return heights, slopes

    @twin_in("samples")
    def quantiles(self, rows: Field, shares: Sequence[float], magnitudes: bool = False) -> Field:
        *leading, length = rows.shape
        found, own = self.device.empty((*leading, len(shares))), self.device.constant(shares, float)
        arguments = (rows, length, int(magnitudes), own, len(shares), found)
        self.device.launch("quantiles", math.prod(leading), *arguments)
        return found

    @twin_in("samples")
    def spreads(self, rows: Field, thorough: bool = False) -> Field:
        *leading, length = rows.shape
        found = self.device.empty((*leading, 2))
        self.device.launch("spreads", math.prod(leading), rows, length, int(thorough), found)
        return found

    @twin_in("samples")
    def keep_flattest(
        self, heights: Field, slopes: Field, least: Floats, level: float, share: float
    ) -> tuple[Field, Field]:
        require_alike(heights, slopes)
        (items, rows, length), device = heights.shape, self.device
        sums, each = (
            device.empty((items, rows, 4), np.float64),
            device.constant(least.reshape(rows)),
        )
        flat = device.empty((items, rows, int(share * length) + 1))
        given = (heights, slopes, length, each, rows, level, share)
        device.launch("keep_flattest", items * rows, *given, flat, flat.shape[2], sums)
        return flat, sums

    @twin_in("samples")
    def second_differences(
        self, rows: Field, steps: tuple[int, int], usable: Floats
    ) -> tuple[Field, Field]:
        (*leading, length), device = rows.shape, self.device
        count = length - 2 * sum(steps)
        means, details = (device.empty((*leading, count)) for _ in range(2))
        given = (rows, length, *steps, device.constant(usable.reshape(count)))
        device.launch("second_differences", math.prod(leading), *given, means, details)
        return means, details

    @twin_in("stencil")
    def raise_best(self, best: Field, field: Field, sign: int, enough: float) -> Field:
        best = self.device.zeros(field.shape[0], np.uint32) if best is None else best
        self.device.launch("raise_best", chunks(field), field, best, item_size(field), sign, enough)
        return best

    @twin_in("stencil")
    def maxima_list(self, room: int, width: int) -> MaximaList:
        keys, rows = self.device.empty(room, np.int64), self.device.empty((room, width))
        return MaximaList(self.device.zeros(1, np.uint64), keys, rows)

    @twin_in("stencil")
    def add_maxima(
        self, found: MaximaList, tag: int, window: Sequence[Field], centre: int, floors: Floors
    ) -> None:
        layers, (sign, height, share, best, shoulders) = window_arguments(window, centre), floors
        if best is not None and best.size != window[0].shape[0]:
            raise ValueError(f"{best.size} heights do not match a field of {window[0].shape}.")
        wanted, room = (
            (sign, best, height, share, shoulders),
            (found.keys, found.keys.size, found.total),
        )
        self.device.launch("find_maxima", chunks(window[0]), *layers, *wanted, tag, *room)

    @twin_in("stencil")
    def add_patches(
        self,
        found: MaximaList,
        tag: int,
        window: Sequence[Field],
        inside: Field,
        column: int,
        components: int | None,
    ) -> None:
        *layers, _, nz, ny, nx = window_arguments(window, 0)
        require_alike(window[0], inside, or_one_item=True)
        (room, width), axes = found.rows.shape, window[0].ndim - 1
        if (components or 1) > window[0].shape[0] or column + (components or 1) * 3 ** (
            axes + 1
        ) > width:
            raise ValueError(f"Patches of {window[0].shape} do not match rows of {width}.")
        given = (*layers, nz, ny, nx, axes, inside, components or 1, int(not components), tag)
        listed = (found.keys, room, found.total, found.rows, width, column)
        self.device.launch(
            "copy_patches", _PATCH_BLOCKS if self._is_here(found.keys) else 1, *given, *listed
        )

    @twin_in("stencil")
    def prominence(self, field: Field, indices: Indices, sign: int, ring: Ring) -> Floats:
        require_within(field, indices)
        device, (directions, axes), count = self.device, ring.offsets.shape, len(indices)
        offsets = np.hstack([np.zeros((directions, 3 - axes)), ring.offsets])
        around = (device.constant(offsets, np.int32), device.constant(ring.sds), directions)
        given, found = (
            (field, *three_sides(field), device.upload(indices, np.int64)),
            device.empty(count),
        )
        device.launch(
            "prominence", ceil_div(count, THREADS), *given, count, sign, *around, *ring[2:], found
        )
        return self.fetch(found)[0]

    def _listed(self, shape: tuple[int, ...], patches: "Patches") -> tuple[Field, int]:
        """Return the kernels' `Patch` for each, and the room that their voxels need."""
        items, firsts, counts, steps, _ = patches
        if (
            min(items.min(), firsts.min()) < 0
            or items.max() >= shape[0]
            or np.any(firsts + (counts - 1) * steps >= shape[1:])
        ):
            raise IndexError(f"A patch leaves a field of shape {shape}.")
        sizes, absent = (
            -(-counts.prod(axis=1) // 8) * 8,
            np.zeros((len(items), 4 - len(shape)), int),
        )
        columns = [
            part
            for fill, own in zip((0, 1, 1, 0), patches[1:], strict=True)
            for part in (absent + fill, own)
        ]
        table = np.column_stack([items, np.cumsum(sizes) - sizes, *columns])
        return self.device.upload(table, np.int64), int(sizes.sum())

    @twin_in("fits")
    def draw_objects(self, shape: tuple[int, ...], patches: "Patches", rows: Floats) -> Field:
        image = self.device.zeros(shape)
        if len(rows):
            given = (self._listed(shape, patches)[0], self.device.upload(rows, np.float64))
            self.device.launch(
                "draw_objects", len(rows), image, *three_sides(image), len(shape) - 1, *given
            )
        return image

    @twin_in("fits")
    def fit_patches(
        self, values: Field, light: Field, sds: Field, patches: "Patches", problem: "Problem"
    ) -> list[Floats]:
        from gpuscan.backends.profiles import MOST_OBJECTS, row_length

        require_alike(values, light, sds)
        device, ndim, (count, _, size) = self.device, values.ndim - 1, problem.table.shape
        objects, extra = divmod(size - 1 - ndim, row_length(ndim))
        if extra or not 0 < objects <= MOST_OBJECTS or count != len(patches.items):
            raise ValueError(f"{problem.table.shape} parameters do not match {count} patches.")
        listed, total = self._listed(values.shape, patches)
        given = [device.upload(part, np.float64) for part in problem]
        shared = (listed, device.empty((_PLACES + ndim, total)), total, ndim, objects, *given)
        shapes = (count, 2, size + 1, size + 1), (count, size + 1, size), (count, _FIGURES)
        work, found, figures = (device.empty(shape, np.float64) for shape in shapes)
        device.launch(
            "prepare_patches", count, values, light, sds, *three_sides(values), *shared, figures
        )
        device.launch("search_patches", count, *shared, work, found, figures)
        device.launch("judge_patches", count, *shared, found, figures)
        return self.fetch(found, figures)

    @twin_in("fits")
    def without_objects(
        self, fields: tuple[Field, Field, Field, Field], under: Field, curves: Floats
    ) -> Field:
        require_alike(under, *fields)
        each = self._for_items(under, curves, 2)
        self.device.launch("without_objects", chunks(under), *fields, under, each, item_size(under))
        return under
