"""Which row of a design table goes with which image: by file, by identifier, or else by order."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple
from unicodedata import normalize

from gpuscan.errors import InputError
from gpuscan.io import identifiers
from gpuscan.io.identifiers import OCCASION, SUBJECT, SUFFIX, Reading, Words, file_of, words
from gpuscan.io.tables.table import Table

_FILE_COLUMN = re.compile(r"(file|image|img|path|scan|map)s?[ _-]?(name|path|file)?", re.IGNORECASE)
_SUBJECT_COLUMN = re.compile(
    rf"(({SUBJECT}|pair)s?[ _.-]?(id|no\.?|nr|num|number|name|code)?|id)", re.IGNORECASE
)

Candidates = list[list[int]]
"""For each image, the rows that could be its own."""


class Match(NamedTuple):
    columns: list[str]
    """Those that found the images; none if the order did."""
    rows: list[int]
    notices: Sequence[str] = ()


def names_subjects(table: Table, column: str) -> bool:
    """Say whether a column identifies subjects. With two levels, `patient` tells who is one."""
    if column.casefold().removesuffix("s") in ("patient", "donor"):
        return len(set(table.cells(column)) - {""}) > 2
    return bool(_SUBJECT_COLUMN.fullmatch(column))


def labels_of(table: Table, column: str) -> list[Words]:
    """Return a column's cells, spelt as paths are. Spreadsheets write 7 as 7.0."""
    return [words(re.sub(r"^(\d+)[.,]0+$", r"\1", cell)) for cell in table.cells(column)]


def match_rows(table: Table, images: Sequence[str]) -> Match:
    match = _by_file(table, images) or _by_identifier(table, images) or _by_order(table, images)
    notices = list(match.notices)
    if spare := sorted(set(range(len(table))) - set(match.rows)):
        cells = table.cells(match.columns[0])
        shown = ", ".join(f"{table.where(row)} ({cells[row]!r})" for row in spare[:5])
        more = f" and {len(spare) - 5} more" * (len(spare) > 5)
        notices.append(f"In {table.name}, rows with no image are left out: {shown}{more}.")
    return match._replace(notices=notices)


def _by_order(table: Table, images: Sequence[str]) -> Match:
    named = [column for column in table.columns if names_subjects(table, column)]
    paths = identifiers.own_paths(images)
    for column in filter(_FILE_COLUMN.fullmatch, table.columns):
        if any(found := _files(table.cells(column), images)):
            return Match([column], _one_each(table, [column], images, found))
    if len(table) != len(images):
        unfound = f" No path holds a value of column {named[0]!r}." if named and any(paths) else ""
        raise InputError(
            f"{table.name[:1].upper()}{table.name[1:]} has {len(table)} rows but there are "
            f"{len(images)} images. Give one row for each image.{unfound}"
        )
    rows = list(range(len(images)))
    for column in named:
        labels = [label[-1:] for label in labels_of(table, column)]
        for reading in identifiers.subject_numbers(paths, counters=True):
            astray = [row for row in rows if labels[row] not in reading[row]]
            if astray and set(labels) == set.union(*reading) and len(set(labels)) == len(rows):
                notice = (
                    f"Rows are matched to images by order, but in {table.name}, "
                    f"{table.where(astray[0])}, {table.cells(column)[astray[0]]!r} goes with "
                    f"{images[astray[0]]}. Reorder the rows, or add a file column."
                )
                return Match([], rows, [notice])
    return Match([], rows)


def _by_file(table: Table, images: Sequence[str]) -> Match | None:
    on_disk, faulty = any(map(SUFFIX.search, images)), []
    for column in table.columns:
        if table.is_numeric(column) and not _FILE_COLUMN.fullmatch(column):
            continue
        found = _files(cells := table.cells(column), images)
        is_files = on_disk and any(map(SUFFIX.search, cells))
        if all(found) and (is_files or max(map(len, found)) == 1):
            return Match([column], _one_each(table, [column], images, found))
        if is_files:
            faulty.append((column, found))
    if not faulty:
        return None
    column, found = max(faulty, key=lambda fault: sum(map(bool, fault[1])))
    return Match([column], _one_each(table, [column], images, found))


def _tails(name: str) -> list[tuple[str, ...]]:
    """Return the ends of a path, the longest first."""
    path = PurePosixPath(SUFFIX.sub("", normalize("NFC", name).replace("\\", "/")))
    parts = tuple(part for part in path.parts if part != "..")
    return [parts[start:] for start in range(len(parts))]


def _files(cells: Sequence[str], images: Sequence[str]) -> Candidates:
    """Return the rows whose cells end most like each image's path, and like no other file's."""
    owners, rows = defaultdict(set), defaultdict(list)
    ends = [_tails(image) + _tails(file_of(image)) for image in images]
    for image, tails in zip(images, ends, strict=True):
        for tail in tails:
            owners[tail].add(file_of(image))
    for row, cell in enumerate(cells):
        if (end := next(filter(owners.get, _tails(cell)), None)) and len(owners[end]) == 1:
            rows[end].append(row)
    return [next(filter(None, map(rows.get, tails)), []) for tails in ends]


def _rows_with(labels: Sequence[Words], reading: Reading) -> Candidates:
    rows = defaultdict(list)
    for row, label in enumerate(labels):
        rows[label].append(row)
    return [sorted(row for label in found for row in rows[label]) for found in reading]


def _as_numbers(labels: Sequence[Words]) -> list[Words]:
    """Return the numbers of labels that differ in nothing else, as S01 and S02; or none."""
    given = [label for label in labels if label]
    alike = len({label[:-1] for label in given}) == 1 and all(g[-1].isdecimal() for g in given)
    return [label[-1:] for label in labels] if alike else []


def _readings(table: Table, column: str, paths: list[str]) -> Iterator[tuple[bool, Candidates]]:
    """Yield each way in which the paths hold a column's cells, and whether it is word for word."""
    labels, named = labels_of(table, column), names_subjects(table, column)
    if not all(len(label) < 2 and "".join(label).isdecimal() for label in labels if label):
        for spelling in (paths, identifiers.without_prefix(paths)):
            found = _rows_with(labels, identifiers.spelt_out(spelling, set(labels)))
            own = {rows[0] for rows in found if len(rows) == 1}
            # Under any other name, a column must tell most of the images apart.
            if named or (2 * len(own) > len(paths) and not table.is_numeric(column)):
                yield True, found
    if named and (numbers := _as_numbers(labels)):
        if column.casefold().startswith("pair"):
            yield False, _rows_with(numbers, identifiers.numbered_by(paths, "pair"))
        else:
            yield from ((False, _rows_with(numbers, r)) for r in identifiers.subject_numbers(paths))


def _by_identifier(table: Table, images: Sequence[str]) -> Match | None:
    paths = identifiers.own_paths(images)
    # The best reading is of a subject's column, and finds the most subjects, then the most images.
    ranked = defaultdict(list)
    for column in table.columns:
        for literal, found in _readings(table, column, paths):
            if hits := [tuple(rows) for rows in found if rows]:
                rank = names_subjects(table, column), len(set(hits)), len(hits), literal
                ranked[rank].append((column, found))
    if not ranked:
        return None
    (column, found), *rivals = ranked[best := max(ranked)]
    for other, theirs in rivals:
        if theirs != found:
            image = next(i for i, a, b in zip(images, found, theirs, strict=True) if a != b)
            by = f"column {column!r}" + f" and column {other!r}" * (other != column)
            raise InputError(
                f"By {by} of {table.name}, the path of {image} fits more than one row. "
                "Add a column named file, with each image's name."
            )
    columns, found = _settled(table, column, images, found)
    rows = _one_each(table, columns, images, found)
    if not best[-1] and len(set(rows)) < len(table) == len(images):
        raise InputError(
            f"There is a row for each image in {table.name}, but by the numbers in column "
            f"{column!r} some images share a row and other rows have none. Add a column named "
            "file, with each image's name, or remove the spare rows."
        )
    return Match(columns, rows)


def _settled(
    table: Table, identifier: str, images: Sequence[str], found: Candidates
) -> tuple[list[str], Candidates]:
    """Choose among a subject's rows by the other columns that the paths hold, such as session."""
    paths, columns, narrowed = identifiers.paths_of(images), [identifier], found
    for column in table.columns:
        labels = labels_of(table, column)
        if column == identifier or all(len({labels[row] for row in rows}) < 2 for rows in found):
            continue
        reading: Reading = [set() for _ in paths]
        if not table.is_numeric(column):
            reading = identifiers.spelt_out(paths, set(labels))
        if not any(reading) and (labels := _as_numbers(labels)):
            reading = identifiers.numbered_by(paths, _spellings(column))
        if 2 * sum(map(bool, reading)) > len(images):
            columns.append(column)
            narrowed = [
                [row for row in rows if labels[row] in held]
                for rows, held in zip(narrowed, reading, strict=True)
            ]
    return columns, narrowed


def _spellings(column: str) -> str:
    """Return a pattern for the word before a column's numbers: ses-1 or sess1 for session."""
    name = (words(column) or ("",))[0]
    if not re.fullmatch(OCCASION, name):
        return name
    # A lone s is as likely the subject.
    return "|".join(
        [*(name[:n] for n in range(1 + name.startswith("s"), len(name))), name + r"\w*"]
    )


def _one_each(
    table: Table, columns: list[str], images: Sequence[str], found: Candidates
) -> list[int]:
    """Return each image's row. A file with as many rows as frames takes them in order."""
    frames, chosen = defaultdict(list), []
    for number, image in enumerate(images):
        frames[file_of(image)].append(number)
    cells, by = table.cells(columns[0]), " and ".join(map(repr, columns))
    for number, (image, rows) in enumerate(zip(images, found, strict=True)):
        own = frames[file_of(image)]
        if not rows:
            spare = sorted(set(range(len(table))).difference(*found))[:1]
            hint = "".join(
                f" No image goes with {table.where(row)}, column {columns[0]!r}, {cells[row]!r}."
                for row in spare
            )
            raise InputError(
                f"{image} has no row in {table.name}, whose rows are matched by {by}. Add or "
                f"correct its row, or leave the image out.{hint}"
            )
        if len(rows) > 1 and (len(rows) != len(own) or len({cells[row] for row in rows}) > 1):
            first, second = (
                f"{table.where(row)}, column {columns[0]!r}, {cells[row]!r}" for row in rows[:2]
            )
            raise InputError(
                f"In {table.name}, {image} fits both {first} and {second}. Remove one, or add a "
                "column that tells them apart as the paths do, such as session, run or file."
            )
        chosen.append(rows[own.index(number) if len(rows) > 1 else 0])
    return chosen
