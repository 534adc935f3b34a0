"""Arrays that lie in a file in one piece, gzipped or not: that they are whole, and their boxes."""

import gzip
import math
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from gpuscan.arrays import Array, Slices
from gpuscan.errors import InputError
from gpuscan.io.stored import Reader, box_shape

DEFLATE_RATIO = 1032
"""The most that deflate can expand: 258 bytes from two bits."""
_GZIP_MAGIC = b"\x1f\x8b"
# What may follow the data in a gzipped file: padding, tags, small tables.
_FOOTER_BYTES = 4 << 20
# Unpacks in under a second.
_PROBE_BYTES = 100 << 20
_PIECE_BYTES = 4 << 20
# Reading through a row this short costs less than a seek and a call of its own.
_SHORT_ROW_BYTES = 16 << 10


def cut_short(name: str | Path, promised: int) -> InputError:
    return InputError(
        f"{name} cannot be read: its header promises {promised:,} bytes, more than it holds. "
        "It is truncated or damaged: copy it again."
    )


def require_bytes(path: Path, end: int, *, last: bool = True) -> None:
    """Refuse a file, gzipped or not, that ends before byte `end`.

    `last` says that no more than a footer is expected after that byte.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(2) != _GZIP_MAGIC:
            enough = size >= end
        elif enough := end <= DEFLATE_RATIO * size:
            # The trailer has the length modulo 2³², but only of the last of several members.
            file.seek(max(size - 4, 0))
            spare = (int.from_bytes(file.read(4), "little") - end) % 2**32
            enough = spare <= _FOOTER_BYTES or _may_unpack_to(path, end, last)
    if not enough:
        raise cut_short(path, end)


def _may_unpack_to(path: Path, end: int, last: bool) -> bool:
    """Count what the start of a gzipped file unpacks to, keeping none of it."""
    count, members, unpacker = 0, 1, zlib.decompressobj(31)
    with path.open("rb") as file:
        while count < min(end, _PROBE_BYTES):
            if not (packed := unpacker.unused_data or file.read(1 << 13)):
                return False
            if unpacker.eof:
                members, unpacker = members + 1, zlib.decompressobj(31)
            count += len(unpacker.decompress(packed))
    return count >= end or members > 1 or not last


def open_bytes(path: Path, files: ExitStack) -> Any:
    """Open a file until `files` closes. It is unpacked if it is gzipped, whatever its name."""
    file = files.enter_context(path.open("rb"))
    if file.peek(2)[:2] == _GZIP_MAGIC:
        return files.enter_context(gzip.GzipFile(fileobj=file))
    return file


def raw_reader(
    file: Any, offset: int, shape: tuple[int, ...], dtype: np.dtype, fortran: bool = False
) -> Reader:
    """Return a reader that moves only forwards within a box, as a gzipped stream needs.

    Memory maps are avoided: their pages would count as resident until the file is closed.
    """
    if fortran:
        transposed = raw_reader(file, offset, shape[::-1], dtype)
        return lambda box: transposed(box[::-1]).T

    def read(box: Slices) -> Array:
        values = np.empty(box_shape(box), dtype)
        _fill(values, file, offset, shape, box)
        if isinstance(file, gzip.GzipFile) and tuple(part.stop for part in box) == shape:
            file.read(1 << 16)  # The checksum is compared on reaching the end.
        return values if dtype.isnative else values.byteswap(True).view(dtype.newbyteorder())

    return read


def _fill(out: Array, file: Any, offset: int, shape: tuple[int, ...], box: Slices) -> None:
    row = math.prod(shape[1:]) * out.itemsize
    offset += box[0].start * row
    if out.shape[1:] == shape[1:]:
        _read_into(out, file, offset)
    elif row > _SHORT_ROW_BYTES:
        for number, part in enumerate(out):
            _fill(part, file, offset + number * row, shape[1:], box[1:])
    else:
        for first in range(0, len(out), rows := _PIECE_BYTES // row):
            piece = np.empty((min(rows, len(out) - first), *shape[1:]), out.dtype)
            _read_into(piece, file, offset + first * row)
            out[first : first + rows] = piece[:, *box[1:]]


def _read_into(out: Array, file: Any, offset: int) -> None:
    file.seek(offset)
    remaining = out.reshape(-1).view(np.uint8).data
    while len(remaining):
        if not (count := file.readinto(remaining[:_PIECE_BYTES])):
            raise EOFError("the data end early")
        remaining = remaining[count:]
