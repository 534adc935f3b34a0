"""A design table, with its rows matched to the images."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any
from unicodedata import normalize

import numpy as np

from gpuscan.errors import InputError
from gpuscan.io.tables import read_table
from gpuscan.io.tables.table import Table

_FILE_COLUMN = re.compile(r"(file|image|img|path|scan|map)s?[ _-]?(name|path|file)?", re.IGNORECASE)
_ID_COLUMN = re.compile(r"((subj(ect)?|sub|participant)[ _-]?(id|no|number)?|id)", re.IGNORECASE)
_SUFFIX = re.compile(
    r"\.(nii|img|hdr|np[yz]|tiff?|png|jpe?g|bmp|mnc|mg[hz]|fits?|head|brik|par|rec|v|dcm|h5|hdf5)"
    r"(\.(gz|bz2|fz))?$",
    re.IGNORECASE,
)

# A column with this share of numbers is a covariate, in which the other cells are faults.
_MOSTLY_NUMBERS = 0.7


def read_design(
    source: Any, contrast: str | None, columns: Sequence[str] | None, images: Sequence[str]
) -> dict[str, Any]:
    """Return the covariates and factors in the order of `images`, and what was found on the way."""
    table = read_table(source, "design")
    file_column, rows = _match(table, images)
    notices = [] if file_column else _order_warnings(table, images)
    contrast = contrast and normalize("NFC", contrast)
    covariates, factors = {}, {}
    for column in table.columns if columns is None else map(table.find, columns):
        if column == file_column:
            continue
        name = normalize("NFC", column) if table.has_header else f"x{column}"
        cells = [normalize("NFC", cell) for cell in table.texts(column)]
        distinct, share = len(set(cells)), table.numeric_share(column)
        # Some numbers among cells that seldom repeat: the rest are numbers written oddly.
        numeric = share >= _MOSTLY_NUMBERS or (share > 0 and 2 * distinct > len(cells))
        if _ID_COLUMN.fullmatch(column):
            wanted = columns is not None or _mentions(contrast or "", name)
            numeric &= wanted and distinct == len(cells)
        if numeric:
            covariates[name] = table.numbers(column)[rows]
        elif distinct < len(cells):
            factors[name] = [cells[row] for row in rows]
            notices += _level_warnings(table, column, cells)
        else:
            notices.append(f"In {table.name}, column {column!r} only names the rows; it is unused.")
    match = [{"image": image, "row": row + 1} for image, row in zip(images, rows, strict=True)]
    found = {"covariates": covariates, "factors": factors, "source": _subject(table)}
    matched = {"matched_by": file_column or "order", "rows": match}
    return found | {"notices": table.notices + notices, "match": matched}


def _subject(table: Table) -> str:
    return table.name[:1].upper() + table.name[1:]


def _mentions(text: str, word: str) -> bool:
    return bool(re.search(rf"(?<![^\W_]){re.escape(word)}(?![^\W_])", text, re.IGNORECASE))


def _level_warnings(table: Table, column: str, labels: list[str]) -> list[str]:
    """Point at a level that looks like a slip of the keyboard."""
    counts = Counter(labels)
    spellings = Counter(level.casefold() for level in counts)
    for level in sorted(counts, key=counts.__getitem__):
        if counts[level] == 1 or spellings[level.casefold()] > 1:
            oddity = "has one row only" if counts[level] == 1 else "differs from another in case"
            return [
                f"In {table.name}, {table.where(labels.index(level))}, column {column!r}, "
                f"{level!r} is a level of its own, but {oddity}. Check its spelling."
            ]
    return []


def _order_warnings(table: Table, images: Sequence[str]) -> list[str]:
    """Notice labels such as sub-07 that the files' names hold in another order than the rows."""
    for column in table.columns:
        if table.is_numeric(column) or table.missing(column).any():
            continue
        cells = table.texts(column)
        astray = [row for row, cell in enumerate(cells) if not _mentions(images[row], cell)]
        if astray and all(sum(_mentions(image, cell) for image in images) == 1 for cell in cells):
            row = astray[0]
            return [
                f"Rows are matched to images by order, but in {table.name}, {table.where(row)}, "
                f"{cells[row]!r} goes with {images[row]}. Reorder the rows, or add a file column."
            ]
    return []


def _parts(name: str) -> tuple[str, ...]:
    path = PurePosixPath(_SUFFIX.sub("", normalize("NFC", name).replace("\\", "/")))
    return tuple(part for part in path.parts if part != "..")


def _match(table: Table, images: Sequence[str]) -> tuple[str | None, list[int]]:
    """Return the column that names the files, if there is one, and each image's row."""
    if len(table) != len(images):
        raise InputError(
            f"{_subject(table)} has {len(table)} rows but there are {len(images)} images. "
            "Give one row for each image."
        )
    paths = [_parts(image) for image in images]
    on_disk = any(_SUFFIX.search(image) for image in images)
    faults = []
    for column in table.columns:
        named = bool(_FILE_COLUMN.fullmatch(column))
        if not named and (table.is_numeric(column) or table.missing(column).any()):
            continue
        cells = table.texts(column)
        found = [_candidates(_parts(cell), paths) for cell in cells]
        if all(len(hits) == 1 for hits in found) and len({hits[0] for hits in found}) == len(found):
            return column, np.argsort([hits[0] for hits in found]).tolist()
        if (on_disk and any(_SUFFIX.search(cell) for cell in cells)) or (named and any(found)):
            row = next(r for r, hits in enumerate(found) if len(hits) != 1 or hits in found[:r])
            faults.append(
                (not any(found), f"{table.where(row)}, column {column!r}, {cells[row]!r}")
            )
    if faults:
        raise InputError(
            f"In {table.name}, {min(faults)[1]} does not name exactly one of the images, or names "
            "it a second time. Correct the cell."
        )
    return None, list(range(len(images)))


def _candidates(cell: tuple[str, ...], paths: list[tuple[str, ...]]) -> list[int]:
    """Return the images whose paths end most like the cell's."""
    for length in range(len(cell), 0, -1):
        if hits := [n for n, path in enumerate(paths) if path[-length:] == cell[-length:]]:
            return hits
    return []
