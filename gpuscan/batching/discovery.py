"""From files, folders, patterns, list files and arrays to the sources of a batch, in order."""

import glob
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuscan.batching.output_folder import OUTLINES, holds_batch
from gpuscan.errors import InputError
from gpuscan.io.formats import format_of, split_part
from gpuscan.io.series import expand, natural_order, one_of_each_pair
from gpuscan.quiet import reading
from gpuscan.result.ownership import holds_our_images

_LISTS = (".txt", ".lst", ".list")


@dataclass(frozen=True, eq=False)
class BatchInput:
    """A file, or an array of the caller's. It holds one item, or one for each frame."""

    name: str
    """As the user wrote it."""
    path: str | None = None
    """Absolute, since a worker has its own working folder."""
    array: Any = None


def name_and_path(source: str | os.PathLike[str]) -> tuple[str, str]:
    """Return a path as `scan` names it, and made absolute. Both keep the part that follows."""
    path, part = split_part(source)
    return str(Path(path)) + part, str(Path(path).absolute()) + part


def discover(inputs: Any) -> tuple[list[BatchInput], list[str]]:
    """Return each source once, and notices."""
    search, given = _Finder(), inputs if isinstance(inputs, list | tuple | Iterator) else [inputs]
    if isinstance(inputs, set | frozenset):
        given = sorted(inputs, key=natural_order)
    found: list[Any] = []
    for entry in given:
        found += search.entry(os.fspath(entry)) if isinstance(entry, str | os.PathLike) else [entry]
    sources: dict[Any, BatchInput] = {}
    for number, entry in enumerate(one_of_each_pair(found)):
        if isinstance(entry, str):
            name, path = name_and_path(entry)
            sources.setdefault(path, BatchInput(name, path))
        else:
            name = "array" if len(found) == 1 else f"array {number}"
            sources[number] = BatchInput(name, array=entry)
    if not sources:
        problem = next(iter(search.notices()), "There is nothing to scan.")
        raise InputError(f"{problem} Give image files, folders, patterns or arrays.")
    if all(isinstance(entry, str) and not _exists(entry) for entry in found):
        raise InputError(f"{found[0]}: there is no such file. Check the path.")
    return list(sources.values()), search.notices()


class _Finder:
    def __init__(self) -> None:
        self._skipped: list[str] = []
        self._empty: list[str] = []

    def notices(self) -> list[str]:
        notices = [f"{text} holds no images in a known format." for text in self._empty]
        if skipped := self._skipped:
            count = f"{len(skipped):,}, such as {skipped[0]}"
            notices.append(f"Files that are no images are left out: {count}.")
        return notices

    def entry(self, text: str) -> list[str]:
        if text.startswith("@") and not os.path.lexists(text):
            lines = _listed(Path(text[1:]))
        elif text.lower().endswith(_LISTS) and Path(text).is_file():
            lines = _listed(Path(text))
            if not any(map(_may_be_input, lines)):
                lines = [text]  # Notes beside the images, which the shell's * took along.
        else:
            lines = [text]
        return [path for line in lines for path in self._named(line)]

    def _named(self, text: str) -> list[str]:
        if not text:
            raise InputError("One of the inputs is an empty name. Check the command.")
        matches = expand(text)
        if matches == [text] and not _is_plain_folder(text):
            return matches
        found: list[str] = []
        for match in matches:
            path = Path(split_part(match)[0])
            if match != text and any(map(holds_our_images, path.parents)):
                continue
            if _is_plain_folder(match):
                found += self._walk(path)
            elif _kind(path) is not None:
                found.append(match)
            else:
                self._skipped.append(match)
        if not found:
            self._empty.append(text)
        return found

    def _walk(self, folder: Path, above: tuple[Path, ...] = ()) -> Iterator[str]:
        # A link may lead back to a folder above.
        if holds_our_images(folder) or (real := folder.resolve()) in above:
            return
        try:
            names = sorted((path.name for path in folder.iterdir()), key=natural_order)
        except OSError:
            yield str(folder)  # Reading it fails in turn, and is recorded.
            return
        slices: list[Path] = []
        below: list[Path] = []
        for path in (folder / name for name in names if not name.startswith((".", "DICOMDIR"))):
            kind = _kind(path)
            if kind == "dicom":
                (below if path.is_dir() else slices).append(path)
            elif kind is not None:
                yield str(path)
            elif not holds_batch(folder):
                self._skipped.append(str(path))
        if slices:
            yield from _dicom_series(folder, slices)
        for path in below:
            yield from self._walk(path, (*above, real))


def _exists(text: str) -> bool:
    return os.path.lexists(split_part(text)[0])


def _may_be_input(line: str) -> bool:
    """Say whether a line names something that is there, or an image that may have moved."""
    path = split_part(line)[0]
    return bool(_exists(line) or glob.glob(path) or _kind(Path(path)))  # noqa: PTH207


def _kind(path: Path) -> str | None:
    """Return the format's module, which for a plain folder is DICOM's; None if it has none."""
    if path.name == OUTLINES and holds_batch(path.parent):
        return None
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):
            return None  # Opening a pipe would wait for ever.
        return getattr(format_of(path), "module", None)
    except OSError:
        return None


def _is_plain_folder(text: str) -> bool:
    """Say whether a path is a folder, and no Zarr store."""
    return os.path.isdir(text) and _kind(Path(text)) != "chunked"  # noqa: PTH112


def _listed(path: Path) -> list[str]:
    """Return a list file's lines. A relative one starts at the list's folder, if it is there."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such list file. Check the path.")
    with reading(str(path)):
        raw = path.read_bytes()
        wide = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = raw.decode("utf-16") if wide else raw.decode("utf-8-sig", "surrogateescape")
    if "\0" in text:
        raise InputError(f"{path} is not text. A list file has one path on each line.")
    lines = []
    for line in map(str.strip, text.splitlines()):
        if line and not line.startswith("#"):
            # As Windows' "Copy as path", spreadsheets and R write them.
            if len(line) > 2 and line[0] == line[-1] in "\"'" and not _exists(line):
                line = line[1:-1]
            beside = str(path.parent / line)
            here = _exists(beside) or glob.glob(split_part(beside)[0], recursive=True)  # noqa: PTH207
            lines.append(beside if here else line)
    return lines


def _dicom_series(folder: Path, files: list[Path]) -> list[str]:
    """Return the names by which the DICOM reader knows the series in `files`."""
    from gpuscan.io.formats.dicom import by_series, planes_in

    try:
        labels = by_series(plane for file in sorted(files) for plane in planes_in(file))
    except InputError:
        return [str(folder)]  # Reading it fails in turn, and is recorded.
    return [str(folder)] if len(labels) == 1 else [f"{folder}{label}" for label in labels]
