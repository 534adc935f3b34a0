"""NumPy's .npy and .npz. Only headers are parsed, so a pickle is never loaded."""

import math
import zipfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.lib import format as npy

from gpuscan.errors import InputError
from gpuscan.io.formats import no_such_part, only_array
from gpuscan.io.formats.raw import DEFLATE_RATIO, cut_short, open_bytes, raw_reader, require_bytes
from gpuscan.io.stored import Stored


def load_npy(path: Path, part: None, files: ExitStack) -> Stored:
    stored, end = _describe(open_bytes(path, files), str(path))
    _refuse_objects(stored)
    require_bytes(path, end)
    return stored


def _describe(file: Any, name: str) -> tuple[Stored, int]:
    """Return the array that starts an open file, and the byte at which it ends."""
    old = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    read = raw_reader(file, start := file.tell(), shape, dtype, fortran)
    end = start + math.prod(shape) * dtype.itemsize
    return Stored(name, shape, dtype, "?" * len(shape), read), end


def _refuse_objects(stored: Stored) -> None:
    if stored.dtype.hasobject:
        raise InputError(
            f"{stored.name} cannot be read: it holds pickled Python objects, which could run code. "
            "Save an array of numbers."
        )


def load_npz(path: Path, part: str | None, files: ExitStack) -> Stored:
    """Open ``file.npz:/name``, or its only image."""
    archive = files.enter_context(zipfile.ZipFile(path))
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    headers = {}
    for key, member in members.items():
        with archive.open(member) as file:
            headers[key] = _describe(file, str(path))[0]
    shapes = {key: found.shape for key, found in headers.items() if found.dtype.kind in "biuf"}
    if not shapes and headers:
        _refuse_objects(next(iter(headers.values())))
    key, notices = (part.strip("/"), ()) if part else only_array(path, shapes)
    if key not in members:
        raise no_such_part(path, key, shapes)
    name, member = (f"{path}:/{key}" if part else str(path)), members[key]
    stored, end = _describe(files.enter_context(archive.open(member)), name)
    _refuse_objects(stored)
    if end > min(member.file_size, DEFLATE_RATIO * path.stat().st_size):
        raise cut_short(name, end)
    return replace(stored, notices=notices)
