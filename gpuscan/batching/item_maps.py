"""Each item's maps: packed by the worker, kept in the journal, and written at the end.

Those of a scan in tiles are never whole in memory.
"""

import gzip
import io
import itertools
import math
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from gpuscan.arrays import Array
from gpuscan.batching.discovery import BatchInput
from gpuscan.batching.journal import Entry, Journal
from gpuscan.errors import InputError
from gpuscan.image import Grid
from gpuscan.io.formats import split_part
from gpuscan.io.memory import releasing, scratch_array
from gpuscan.io.result_files import write_fields, write_map
from gpuscan.result.record import MAPS, Record

_FIELDS = "fields.h5"
_IN_MEMORY_BYTES = 64 << 20
_STEP_BYTES = 4 << 20


def encode_maps(result: Record, maps: bool, fields: bool) -> dict[str, bytes | Path]:
    """Return the maps and layers that are asked for, by name."""
    packed: dict[str, bytes | Path] = {}
    if fields:
        if result.fields is None:
            raise InputError(
                "A scan in tiles has no layers to save. Leave out --save-fields, or raise --memory."
            )
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, _FIELDS)
            write_fields(path, result.fields(), result.search["fwhm"], result.grid)
            packed[_FIELDS] = path.read_bytes()
    return packed | {name: _pack(values) for name, values in (result.maps if maps else {}).items()}


def map_folders(sources: Sequence[BatchInput]) -> list[str]:
    """Return a folder under ``maps/`` for each source: its path from the one that holds all."""
    places = [split_part(source.path) if source.path else (source.name, "") for source in sources]
    paths = [Path(os.path.normpath(path)) for path, _ in places]
    levels = zip(*(path.parts[:-1] for path in paths if path.is_absolute()), strict=False)
    shared = len(list(itertools.takewhile(lambda level: len(set(level)) == 1, levels)))
    names: dict[str, str] = {}
    for path, (_, part) in zip(paths, places, strict=True):
        steps = path.parts[max(shared, 1) :] if path.is_absolute() else path.parts
        name = first = "/".join(steps) + re.sub(r"[^\w.,\[\]-]+", "_", part)
        repeat = 1
        while name.casefold() in names:  # Some file systems ignore case.
            name = f"{first}~{(repeat := repeat + 1)}"
        names[name.casefold()] = name
    return [f"maps/{name}" for name in names.values()]


def write_maps(folder: Path, entry: Entry, journal: Journal) -> None:
    """Write a lone image's maps as `scan` does, or a stack's into ``maps.h5``."""
    folder.mkdir(parents=True, exist_ok=True)
    for frame in entry.header.frames:
        name = f"fields-{frame}.h5" if entry.header.stacked else _FIELDS
        journal.export(entry.key, frame, _FIELDS, folder / name)
    if entry.header.stacked:
        _write_stack(folder / "maps.h5", entry, journal)
        return
    for _, name, values, grid in _stored_maps(entry, journal):
        with releasing([values]):
            write_map(folder, name, values, grid)


def _stored_maps(entry: Entry, journal: Journal) -> Iterator[tuple[int, str, Array, Grid]]:
    """Yield each map with its frame's place among the frames, its name and its grid."""
    for place, frame in enumerate(entry.header.frames):
        record = journal.record(entry.key, frame)
        for name in MAPS:
            if file := journal.file(entry.key, frame, name):
                with file:
                    yield place, name, _unpack(file), Grid.from_json(record["grid"])


def _write_stack(path: Path, entry: Entry, journal: Journal) -> None:
    """Frames lie along the first axis; one that failed is NaN, or 0."""
    import h5py

    with ExitStack() as closing:
        store = None
        for place, name, values, grid in _stored_maps(entry, journal):
            if store is None:
                # Through Python's file, a full disk is an ordinary OSError.
                file = closing.enter_context(path.open("w+b"))
                store = closing.enter_context(h5py.File(file, "w"))
                store["frame"] = entry.header.frames
            if name not in store:
                _create(store, name, len(entry.header.frames), values, grid)
            with releasing([values]):
                store[name][place] = values


def _create(store: Any, name: str, count: int, values: Any, grid: Grid) -> None:
    dataset = store.create_dataset(
        name,
        (count, *values.shape),
        values.dtype,
        chunks=(1, *(min(length, 1024 if values.ndim < 3 else 128) for length in values.shape)),
        compression=None if name == "stat_max" else 1,  # Noise does not pack.
        fillvalue=np.nan if values.dtype.kind == "f" else 0,
    )
    dataset.attrs.update(axes="T" + "ZYX"[-values.ndim :], spacing=grid.spacing, unit=grid.unit)
    if grid.affine is not None:
        dataset.attrs["affine"] = grid.affine
    if grid.wcs is not None:
        dataset.attrs["wcs"] = grid.wcs


def _pack(values: Array) -> bytes | Path:
    """Return a gzipped .npy, or for a scratch array a temporary file that holds one."""
    if not isinstance(values, np.memmap):
        _write_npy(buffer := io.BytesIO(), values)
        return buffer.getvalue()
    with tempfile.NamedTemporaryFile(prefix="gpuscan-", delete=False) as file, releasing([values]):
        try:
            _write_npy(file, values)
        except BaseException:
            file.close()
            Path(file.name).unlink()
            raise
    return Path(file.name)


def _write_npy(file: IO[bytes], values: Array) -> None:
    with gzip.GzipFile(fileobj=file, mode="wb", compresslevel=1) as stream:
        npy.write_array(stream, values, version=(1, 0), allow_pickle=False)


def _unpack(file: IO[bytes]) -> Array:
    with gzip.GzipFile(fileobj=file, mode="rb") as stream:
        npy.read_magic(stream)
        shape, fortran, dtype = npy.read_array_header_1_0(stream)
        large = math.prod(shape) * dtype.itemsize > _IN_MEMORY_BYTES
        values = (scratch_array if large else np.empty)(shape, dtype, "F" if fortran else "C")
        raw = values.reshape(-1, order="A").view(np.uint8)
        with releasing([values]):
            for start in range(0, len(raw), _STEP_BYTES):
                raw[start : start + _STEP_BYTES] = np.frombuffer(stream.read(_STEP_BYTES), np.uint8)
    return values
