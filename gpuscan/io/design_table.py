"""What a design says of each image: covariates, factors, subjects and blocks; and its contrast."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any
from unicodedata import normalize

import numpy as np

from gpuscan.arrays import Floats
from gpuscan.errors import InputError
from gpuscan.io.design_rows import labels_of, match_rows, names_subjects
from gpuscan.io.tables.table import Table
from gpuscan.io.vest import read_contrast_file, read_vest

# A column with this share of numbers is a covariate, in which the other cells are faults.
_MOSTLY_NUMBERS = 0.7


@dataclass
class DesignTable:
    """All in the order of the images."""

    source: str = "The design"
    covariates: dict[str, Floats] = field(default_factory=dict)
    factors: dict[str, list[str]] = field(default_factory=dict)
    interactions: list[tuple[str, ...]] = field(default_factory=list)
    subjects: list[str] | None = None
    """None if the design does not say whose each image is."""
    blocks: list[str] | None = None
    notices: list[str] = field(default_factory=list)
    match: dict[str, Any] | None = None


def read_design(
    source: Any, images: Sequence[str], contrast: Any, columns: Sequence[str] | None, blocks: Any
) -> DesignTable:
    whole, header = read_vest(source, "design")
    if "numcontrasts" in header:
        raise InputError(f"{source} holds contrasts. Give it to --contrast, and --design the .mat.")
    match = match_rows(whole, images)
    kept, rows = np.unique(match.rows, return_inverse=True)
    table = whole.take(kept)
    design = DesignTable(table.name[:1].upper() + table.name[1:], notices=[*match.notices])
    pairs = [{"image": name, "row": row + 1} for name, row in zip(images, match.rows, strict=True)]
    design.match = {"matched_by": ", ".join(match.columns) or "order", "rows": pairs}

    subject, design.subjects = _subjects(table, rows.tolist())
    if (block := _block_column(table, blocks)) is None:
        design.blocks = read_blocks(blocks, len(images))
    elif block != subject:
        design.blocks = np.take(_filled(table, block, "--blocks"), rows).tolist()

    terms = [(c,) for c in table.columns] if columns is None else [_term(table, c) for c in columns]
    for column in dict.fromkeys(column for term in terms for column in term):
        name = _name(table, column)
        asked = isinstance(contrast, str) and _mentions(normalize("NFC", contrast), name)
        identifies = names_subjects(table, column) and not (asked and table.is_numeric(column))
        if column == subject or (column in match.columns[:1] and not asked):
            continue
        cells = table.cells(column) if identifies else _filled(table, column, "--columns")
        distinct, share = len(set(cells)), table.numeric_share(column)
        # Some numbers among cells that seldom repeat: the rest are numbers written oddly.
        numeric = share >= _MOSTLY_NUMBERS or (share > 0 and 2 * distinct > len(cells))
        if numeric and not identifies and column != block:
            design.covariates[name] = table.numbers(column)[rows]
        elif distinct < len(cells) and not identifies:
            design.factors[name] = [cells[row] for row in rows]
            design.notices += _level_warnings(table, column, cells)
        else:
            design.notices.append(
                f"In {table.name}, column {column!r} only names the rows; it is unused."
            )
    design.interactions = [tuple(_name(table, c) for c in term) for term in terms if len(term) > 1]
    for names in design.interactions:
        if unfit := [name for name in names if name not in design.covariates | design.factors]:
            raise InputError(
                f"--columns has {':'.join(names)}, but {unfit[0]!r} names subjects or rows, and is "
                "no factor or covariate. Leave that interaction out."
            )
    design.notices[:0] = table.notices
    return design


def _name(table: Table, column: str) -> str:
    return column if table.has_header else f"x{column}"


def _find(table: Table, name: str) -> str:
    return table.find(name if table.has_header else name.strip().lower().removeprefix("x"))


def _term(table: Table, given: Any) -> tuple[str, ...]:
    """Return the column that one of --columns names, or those of its interaction."""
    with suppress(InputError):
        return (_find(table, str(given)),)
    return tuple(dict.fromkeys(_find(table, name) for name in re.split(r"[:*]", str(given))))


def _filled(table: Table, column: str, option: str | None = None) -> list[str]:
    """Return a column's cells, none of which may be missing."""
    if (missing := table.missing(column)).any():
        other = f", or do without the column by changing {option}" if option else ""
        raise InputError(
            f"In {table.name}, {table.where(int(missing.argmax()))}, column {column!r}, the value "
            f"is missing. Fill it in, leave that row's image out{other}."
        )
    return table.texts(column)


def _subjects(table: Table, rows: list[int]) -> tuple[str | None, list[str] | None]:
    """Return the column in which subjects repeat, and whose each image is if the table says."""
    repeating, distinct = {}, False
    for column in table.columns:
        if names_subjects(table, column):
            # Padding and case aside, as in the paths; but a label of signs alone has no words.
            spelt = zip(labels_of(table, column), table.cells(column), strict=True)
            labels = np.take([" ".join(label) or cell for label, cell in spelt], rows).tolist()
            if len(set(labels) - {""}) < len(labels) - labels.count(""):
                _filled(table, column)
                repeating[column] = labels
            # A bare id may only count the rows.
            distinct |= all(labels) and column.casefold() != "id"
    if not repeating:
        return None, [*map(str, rows)] if distinct or len(table) < len(rows) else None
    # Of subjects within pairs, only the pairs are independent.
    widest = min(repeating, key=lambda column: len(set(repeating[column])))
    for column, labels in repeating.items():
        if len(set(zip(labels, repeating[widest], strict=True))) > len(set(labels)):
            raise InputError(
                f"In {table.name}, columns {widest!r} and {column!r} both name subjects, and "
                "disagree. Rename the one that does not."
            )
    return widest, repeating[widest]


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


def _is_run_length(blocks: Any) -> bool:
    if isinstance(blocks, str):
        return bool(re.fullmatch(r"\s*[-+]?\d{1,18}\s*", blocks))
    return isinstance(blocks, Integral) and not isinstance(blocks, bool)


def _block_column(table: Table, blocks: Any) -> str | None:
    if not isinstance(blocks, str) or _is_run_length(blocks):
        return None
    try:
        return _find(table, blocks)
    except InputError:
        if _is_file(blocks, ".grp"):
            return None
        raise


def _is_file(text: str, *suffixes: str) -> bool:
    return text.lower().endswith(suffixes) or os.path.isfile(os.path.expanduser(text))  # noqa: PTH111, PTH113


def read_blocks(blocks: Any, count: int) -> list[str] | None:
    """Return each image's block, from the length of a run or from a list with one for each."""
    if blocks is None:
        return None
    if _is_run_length(blocks):
        if (length := int(blocks)) < 1 or count % length:
            raise InputError(
                f"--blocks is {length}, which does not divide the {count} images into runs of that "
                "length. Give a number that does, a design's column or a .grp file."
            )
        return [str(number // length) for number in range(count)]
    if np.isscalar(blocks) and not (isinstance(blocks, str) and _is_file(blocks, ".grp")):
        raise InputError(
            f"--blocks is {blocks!r}, which is no file and no whole number. If it is a column, "
            "add --design."
        )
    table, _ = read_vest(blocks, "list of blocks")
    labels = _filled(table, first := table.columns[0])
    if table.is_numeric(first):
        labels = [*map(str, table.numbers(first))]
    elif table.has_header and first in labels:  # The first of a list of words is no header.
        labels.insert(0, first)
    if len(table.columns) > 1 or len(labels) != count:
        raise InputError(
            f"There are {len(labels)} rows of {len(table.columns)} columns in {table.name}, for "
            f"{count} images. Give one column, with a row for each image in their order."
        )
    return labels


def resolve_contrast(given: Any) -> tuple[Any, list[str]]:
    """Return a contrast as words or as rows of weights, and notices."""
    # A stray file called "age" must not stand in for the covariate.
    named = isinstance(given, str) and "." in given and _is_file(given, ".con", ".fts")
    if named or isinstance(given, os.PathLike):
        return read_contrast_file(given)
    if given is None or isinstance(given, str):
        return given, []
    with suppress(TypeError, ValueError, OverflowError):
        if not np.iscomplexobj(given):
            return np.atleast_1d(np.array(given, float)), []
    raise InputError(
        f"The contrast {str(given)[:200]!r} is no row of weights, nor several of one length. Give "
        "text such as 'a - b', numbers such as [1, -1], or an FSL .con file."
    )
