"""Each item's maps: packed by the worker, and written when the batch is complete."""

import itertools
import os
import re
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpuscan.batching.inputs import Source
from gpuscan.batching.packing import pack, unpack
from gpuscan.errors import InputError
from gpuscan.image import Grid
from gpuscan.io.fields import write_fields
from gpuscan.io.formats import split_part
from gpuscan.io.maps import write_map
from gpuscan.io.scratch import releasing
from gpuscan.result.record import MAPS, Record

_FIELDS = "fields.h5"
NAMES = (*MAPS, _FIELDS)
Files = dict[str, IO[bytes]]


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
    return packed | {name: pack(values) for name, values in (result.maps if maps else {}).items()}


def folder_names(sources: Sequence[Source]) -> list[str]:
    """Return a folder for each source: its path from the folder that holds them all."""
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
    return list(names.values())


def write_image(folder: Path, record: dict[str, Any], files: Files) -> None:
    """Write a lone image's maps as `scan` does."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in MAPS:
        if name in files:
            with releasing([values := unpack(files[name])]):
                write_map(folder, name, values, Grid.from_json(record["grid"]))
    if _FIELDS in files:
        (folder / _FIELDS).write_bytes(files[_FIELDS].read())


def write_stack(
    folder: Path, frames: range, done: Iterable[tuple[int, dict[str, Any], Files]]
) -> None:
    """Write ``maps.h5``, with frames along the first axis; one that failed is NaN, or 0."""
    import h5py

    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as closing:
        store = None
        for frame, record, files in done:
            if _FIELDS in files:
                (folder / f"fields-{frame}.h5").write_bytes(files[_FIELDS].read())
            for name in (name for name in MAPS if name in files):
                if store is None:
                    # Through Python's file, a full disk is an ordinary OSError.
                    file = closing.enter_context((folder / "maps.h5").open("w+b"))
                    store = closing.enter_context(h5py.File(file, "w"))
                    store["frame"] = frames
                values = unpack(files[name])
                if name not in store:
                    _create(store, name, len(frames), values, Grid.from_json(record["grid"]))
                with releasing([values]):
                    store[name][frames.index(frame)] = values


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
