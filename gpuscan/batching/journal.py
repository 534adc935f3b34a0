"""The items that a batch has finished, in a database that survives a kill or a power cut.

A resumed batch keeps an item only if its files' fingerprint and the options are unchanged.
"""

import hashlib
import io
import json
import math
import os
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gpuscan._version import __version__
from gpuscan.arrays import Array
from gpuscan.batching.discovery import BatchInput
from gpuscan.batching.job import InputHeader, ItemOutcome, Job, is_image
from gpuscan.batching.output_folder import OutputFolder
from gpuscan.errors import InputError
from gpuscan.io.formats import partner, split_part
from gpuscan.io.stack import Stack, read_image
from gpuscan.options import Options, number_list, options_of
from gpuscan.result.record import plain

# An exclusive lock spares the log its shared memory, which network file systems lack.
_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS options (json TEXT);
CREATE TABLE IF NOT EXISTS items (
    source BLOB, frame INTEGER, stamp TEXT, ok INTEGER, record TEXT, PRIMARY KEY (source, frame));
CREATE TABLE IF NOT EXISTS files (
    source BLOB, frame INTEGER, name TEXT, piece INTEGER, data BLOB,
    PRIMARY KEY (source, frame, name, piece));
"""
# SQLite holds at most 10⁹ bytes in one value.
_PIECE_BYTES = 16 << 20
_FILE_SETS = ((".hdr", ".img", ".mat"), (".head", ".brik"), (".par", ".rec"))
# These say how the work is done, so a run may change them on the way to another machine.
_MACHINE_OPTIONS = ("backend", "threads", "memory", "quiet")
_SLAB_VOXELS = 1 << 22


class JournalKey(NamedTuple):
    """A source, as the journal knows it."""

    source: bytes
    fingerprint: str
    """Of its files or values; the column ``stamp``."""


class Entry(NamedTuple):
    """A source whose header has been read."""

    source: BatchInput
    key: JournalKey
    header: InputHeader


class Journal:
    def __init__(self, path: Path | str) -> None:
        self._database = sqlite3.connect(path)
        try:
            self._database.executescript(_SCHEMA)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._database.close()

    def begun_with(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return the options of the first run, which are these if there was none."""
        if first := self._database.execute("SELECT json FROM options").fetchone():
            return json.loads(first[0])
        with self._database:
            self._database.execute("INSERT INTO options VALUES (?)", [json.dumps(options)])
        return options

    def finished(self, key: JournalKey) -> set[int]:
        """Return the frames that were scanned from the source as it now is."""
        query = "SELECT frame FROM items WHERE source = ? AND stamp = ? AND ok"
        return {frame for (frame,) in self._database.execute(query, key)}

    def add(self, outcomes: Iterable[tuple[JournalKey, int, ItemOutcome]]) -> None:
        """Store the outcomes of some frames, all or none."""
        with self._database as database:
            for key, frame, outcome in outcomes:
                place, facts = (key.source, frame), (key.fingerprint, outcome.ok, outcome.record)
                database.execute("REPLACE INTO items VALUES (?, ?, ?, ?, ?)", place + facts)
                database.execute("DELETE FROM files WHERE source = ? AND frame = ?", place)
                for name, data in outcome.files.items():
                    rows = ((*place, name, *piece) for piece in enumerate(_pieces(data)))
                    database.executemany("INSERT INTO files VALUES (?, ?, ?, ?, ?)", rows)

    def record(self, key: JournalKey, frame: int) -> dict[str, Any]:
        query = "SELECT record FROM items WHERE source = ? AND frame = ?"
        return json.loads(self._database.execute(query, (key.source, frame)).fetchone()[0])

    def file(self, key: JournalKey, frame: int, name: str) -> IO[bytes] | None:
        """Return one of `ItemOutcome.files`, for the caller to close, if the item has it."""
        file = None
        for data in self._stored(key, frame, name):
            file = file or tempfile.SpooledTemporaryFile(_PIECE_BYTES)  # noqa: SIM115
            file.write(data)
        if file is not None:
            file.seek(0)
        return file

    def export(self, key: JournalKey, frame: int, name: str, path: Path) -> None:
        """Copy one of `ItemOutcome.files` to `path`, if the item has it."""
        for number, data in enumerate(self._stored(key, frame, name)):
            with path.open("ab" if number else "wb") as file:
                file.write(data)

    def _stored(self, key: JournalKey, frame: int, name: str) -> Iterator[bytes]:
        query = "SELECT data FROM files WHERE source = ? AND frame = ? AND name = ? ORDER BY piece"
        return (data for (data,) in self._database.execute(query, (key.source, frame, name)))


def _pieces(data: bytes | Path) -> Iterator[bytes]:
    try:
        with data.open("rb") if isinstance(data, Path) else io.BytesIO(data) as file:
            yield from iter(lambda: file.read(_PIECE_BYTES), b"")
    finally:
        if isinstance(data, Path):
            data.unlink()


def _files(source: str) -> list[Path]:
    path = Path(split_part(source)[0])
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    name = path.name.lower().removesuffix(".gz")
    endings = next((endings for endings in _FILE_SETS if name.endswith(endings)), None)
    files = [partner(path, end, required=False) for end in endings] if endings else [path]
    return [file for file in files if file.is_file()]


def file_fingerprint(source: str) -> str:
    """Return a digest of the sizes and times of all the files that `source` is read from."""
    try:
        states = [(file.name, file.stat()) for file in _files(source)]
    except OSError:
        return ""
    # A copy can bring its own size and time of modification, but not its time of change.
    return _digest([(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in states], ())


def array_fingerprint(stack: Stack, frames: range) -> str:
    """Return a digest of an array's geometry and values, which are read a slab at a time."""
    length, *rest = stack.grid.shape
    rows = max(_SLAB_VOXELS // math.prod(rest), 1)
    boxes = [(slice(start, start + rows), *map(slice, rest)) for start in range(0, length, rows)]
    facts = stack.grid.to_json(), stack.dtype.str, list(map(stack.statistic, frames))
    return _digest(facts, (stack.box(frame, box) for frame in frames for box in boxes))


def _digest(facts: Any, arrays: Iterable[Array]) -> str:
    digest = hashlib.sha256(ascii(facts).encode())
    for values in arrays:
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


def _deciding_options(job: Job) -> dict[str, Any]:
    """Return the options that decide an item's result, however they were spelt."""
    options, table = Options.of("Scanner", job.options), options_of("Scanner")
    shared = options.recorded() | {"fwhm": options.fwhm, "scales": options.scales}
    for name in job.options.keys() - shared.keys() - {"sigma"}:
        if not (isinstance(value := job.options[name], str) and value == table[name].default):
            shared[name] = _canonical(value)
    for name in options.units.keys() & {"fwhm", "sigma", "spacing"}:
        key = "fwhm" if name == "sigma" else name
        shared[key] = _show(plain(shared[key])) + options.units[name]
    kept = {name: value for name, value in shared.items() if name not in _MACHINE_OPTIONS}
    kept |= {"save_maps": job.save_maps, "save_fields": job.save_fields, "version": __version__}
    return json.loads(json.dumps(plain(kept)))


def _canonical(value: Any) -> Any:
    if is_image(value):
        image = read_image(value, role="mask")
        return {"contents": _digest(image.grid.to_json(), [image.values])}
    if isinstance(value, str) and os.path.isabs(value):  # noqa: PTH117
        digest = hashlib.sha256(os.fsencode(split_part(value)[1]))
        for path in _files(value):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return {"contents": digest.hexdigest()}
    try:
        return number_list(value, "")
    except InputError:
        return [_canonical(part) for part in value] if isinstance(value, list) else value


def _require_same_options(before: dict[str, Any], now: dict[str, Any], folder: Path) -> None:
    """Refuse to resume a batch under other options than it began with."""
    for name in sorted(before.keys() | now.keys()):
        if (old := before.get(name)) != (new := now.get(name)):
            what = "version of gpuscan" if name == "version" else "--" + name.replace("_", "-")
            shown = "" if "contents" in f"{old}{new}" else f" ({_show(old)}, now {_show(new)})"
            raise InputError(
                f"The batch in {folder} began with a different {what}{shown}. Resume it as it "
                "began, or start again with --overwrite in place of --resume."
            )


def _show(value: Any) -> str:
    if isinstance(value, list):
        return (":" if isinstance(value[0], list) else ",").join(map(_show, value))
    return "not given" if value is None else f"{value:g}" if type(value) is float else str(value)


@contextmanager
def open_journal(folder: OutputFolder | None, job: Job) -> Iterator[Journal]:
    """Lock the folder and open its journal. With no folder, the journal is in memory."""
    if folder is None:
        with closing(Journal(":memory:")) as journal:
            yield journal
        return
    options = _deciding_options(job)
    with folder.locked(), closing(Journal(folder.journal)) as journal:
        _require_same_options(journal.begun_with(options), options, folder.path)
        folder.remove_results()
        yield journal
