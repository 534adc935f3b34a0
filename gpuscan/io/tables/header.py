"""Rows of text to a table: tell titles, comments, the header and the data apart."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpuscan.errors import InputError
from gpuscan.io.tables.table import (
    Column,
    Table,
    decimal_marks,
    is_missing,
    is_number,
    name_columns,
    numbered,
    quoted,
)

# Data and headers may begin with "#" too: #N/A, #DIV/0!, subject #12, a column called "#".
_NOT_COMMENT = re.compile(r"#(N/?A\b|NV\b|[A-Z/0]+[!?]|\d|[,;\t])")
_Row = list[str]
# Three times as many rows are looked at, so that their second half is data whatever stands above.
_MAX_TITLES = 20


def is_comment(line: str) -> bool:
    line = line.lstrip(" ")
    return line.startswith("#") and not _NOT_COMMENT.match(line)


@dataclass
class RawTable:
    """Rows of text as they stand in a file, before the header is known.

    All cells are in one list, because a million small lists keep the garbage collector busy.
    """

    name: str
    place_word: str
    # None for a spreadsheet, whose rows cannot be ragged.
    delimiter: str | None = None
    # Whether rows begin with a quote, as R's row names do.
    quoted_rows: bool = False
    cells: list[str] = field(default_factory=list)
    widths: list[int] = field(default_factory=list)
    places: list[int] = field(default_factory=list)
    comments: dict[int, list[str]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    def add(self, row: list[str], place: int) -> None:
        self.cells += row
        self.widths.append(len(row))
        self.places.append(place)


def _extent(row: _Row) -> int:
    """Return the length of a row without its trailing empty cells."""
    return max((position + 1 for position, cell in enumerate(row) if cell), default=0)


def _count_titles(rows: list[_Row], places: Sequence[int]) -> int:
    """Return how many rows stand above the table."""
    body = rows[len(rows) // 2 :]
    numeric = _numeric_columns(body)
    width = Counter(map(len, reversed(body))).most_common(1)[0][0]
    wide = sum(_filled(row) > 1 for row in body) * 2 >= len(body)
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in rows)
    last = min(_MAX_TITLES, len(rows) - 1)

    def above(title: int, header: int) -> bool:
        row, below = rows[title], rows[header]
        # A title as wide as the table must be a phrase, and stand apart.
        if places[header] - places[title] > header - title and " " in row[margin]:
            return True
        return _filled(row) < _filled(below) or len(below) == width < _extent(row)

    for header in range(last - 1, 0, -1):
        if (
            _names_numbers(rows[header], numeric)
            and all(above(title, header) for title in range(header))
            and not any(_holds_numbers(row, numeric) for row in rows[:header])
        ):
            return header
    count = 0
    while wide and count < last and _extent(rows[count]) == margin + 1:
        if is_number(rows[count][margin]):
            break
        count += 1
    return count


def _is_header(first: _Row, body: list[_Row]) -> bool:
    above_numbers = [first[i] for i in _numeric_columns(body) if i < len(first)]
    if not any(map(is_number, first)):
        # "Na" is sodium; "NA" above numbers is a first row with its values missing.
        return not all(
            cell and cell != "Na" and is_missing(cell) for cell in above_numbers or first
        )
    if not first[0] and first[1:] == [str(i) for i in range(len(first) - 1)]:
        # pandas numbers unnamed columns, and its index, from 0.
        return bool(body) and all(row[0].isdigit() for row in body) and body[0][0] == "0"
    # Some names may be numbers, such as years, if another is a word above numbers.
    # A fraction is no name, though.
    return any(map(_is_word, above_numbers)) and not decimal_marks(first)


def _filled(row: _Row) -> int:
    return sum(map(bool, row))


def _is_word(cell: str) -> bool:
    # A cell such as 3.o or <5 is a faulty number, and its row must not vanish as a header.
    if is_missing(cell) or is_number(cell):
        return False
    return any(map(str.isalpha, cell)) and not cell[0].isdigit()


def _numeric_columns(rows: list[_Row]) -> list[int]:
    votes: Counter[int] = Counter()
    for row in rows:
        for position, cell in enumerate(row):
            votes[position] += 1 if is_number(cell) else 0 if is_missing(cell) else -1
    return [position for position, vote in votes.items() if vote > 0]


def _names_numbers(row: _Row, numeric: list[int]) -> bool:
    cells = [row[i] if i < len(row) else "" for i in numeric if i or row[0]]
    return bool(cells) and all(map(_is_word, cells)) and not any(map(is_number, row))


def _holds_numbers(row: _Row, numeric: list[int]) -> bool:
    return all(i < len(row) and is_number(row[i]) for i in numeric)


class _Rows:
    """The non-empty rows of a `RawTable`, indexed so that whole columns can be taken at once."""

    def __init__(self, raw: RawTable) -> None:
        self.cells = np.array([*raw.cells, ""], object)
        widths = np.array(raw.widths, np.intp)
        starts = np.cumsum(widths) - widths
        filled = np.flatnonzero(self.cells.astype(np.bool_))
        before, through = np.searchsorted(filled, [starts, starts + widths])
        keep = through > before
        self.starts, self.widths = starts[keep], widths[keep]
        self.extents = filled[through[keep] - 1] + 1 - self.starts
        self.places = np.array(raw.places, np.intp)[keep]

    def __len__(self) -> int:
        return len(self.starts)

    def row(self, index: int) -> _Row:
        return list(self.cells[self.starts[index] :][: self.widths[index]])

    def head(self) -> list[_Row]:
        return [self.row(index) for index in range(min(len(self), 3 * _MAX_TITLES))]

    def column(self, position: int) -> list[str]:
        return self.cells[np.where(position < self.widths, self.starts + position, -1)].tolist()

    def skip(self, count: int) -> None:
        self.starts, self.widths = self.starts[count:], self.widths[count:]
        self.extents, self.places = self.extents[count:], self.places[count:]


def to_table(raw: RawTable) -> Table:
    rows = _Rows(raw)
    if not len(rows):
        holds = "holds only comments" if raw.comments else "is empty"
        raise InputError(f"Cannot read {raw.name}: it {holds}. Check that the table was saved.")
    _skip_titles(raw, rows)
    header, header_place = _take_header(raw, rows)
    _note_gaps(raw, rows)
    _check_widths(raw, rows, header, header_place)

    width = max(_extent(header or []), int(rows.extents.max(initial=0)))
    cells: list[Column] = [rows.column(position) for position in range(width)]
    if header is None:
        # Only the margin goes, so that the other columns keep their numbers.
        cells = cells[next(i for i, column in enumerate(cells) if any(column)) :]
        names = numbered(len(cells))
        raw.notices.append(f"There is no header in {raw.name}, so its columns are numbered from 1.")
    else:
        names = header + [""] * (width - len(header))
        used = [i for i in range(width) if names[i] or any(cells[i])]
        place = f"{raw.name}, {raw.place_word} {header_place}"
        names, cells = name_columns(
            [names[i] for i in used], [cells[i] for i in used], place, raw.notices
        )
    return Table(
        raw.name,
        names,
        cells,
        has_header=header is not None,
        notices=raw.notices,
        places=rows.places,
        place_word=raw.place_word,
        delimiter=raw.delimiter,
    )


def _listed(raw: RawTable, places: list[int]) -> str:
    more = f" and {len(places) - 5} more" if len(places) > 5 else ""
    return f"{raw.place_word}{'s' * (len(places) > 1)} {', '.join(map(str, places[:5]))}{more}"


def _shown(raw: RawTable, row: _Row) -> str:
    return quoted((raw.delimiter or " ").join(row[: _extent(row)]).strip())


def _skip_titles(raw: RawTable, rows: _Rows) -> None:
    if _lacks_row_name_header(raw, rows):
        return
    if count := _count_titles(rows.head(), rows.places[: 3 * _MAX_TITLES].tolist()):
        raw.notices.append(
            f"In {raw.name}, the title {_shown(raw, rows.row(0))} was skipped "
            f"({_listed(raw, rows.places[:count].tolist())})."
        )
        rows.skip(count)


def _lacks_row_name_header(raw: RawTable, rows: _Rows) -> bool:
    """R's write.table leaves the header one cell short. So can a stray comma in every row."""
    if raw.delimiter is None or len(rows) < 2 or np.any(rows.widths[1:] != rows.widths[0] + 1):
        return False
    first, *body = rows.head()
    if any(map(is_number, first)) or np.all(rows.extents[1:] <= len(first)):
        return False
    labels = rows.column(0)[1:]
    if labels == numbered(len(labels)):
        return raw.quoted_rows or raw.delimiter != ","
    if len(first) == 1 and _is_header(body[0], body[1:]):
        return False
    return (raw.quoted_rows or raw.delimiter == "\t") and len(set(labels)) == len(labels)


def _take_header(raw: RawTable, rows: _Rows) -> tuple[_Row | None, int]:
    first, *body = rows.head()
    place = int(rows.places[0])
    if _is_header(first, body):
        if _lacks_row_name_header(raw, rows):
            first.insert(0, "")
        if any(map(is_number, first)):
            raw.notices.append(
                f"In {raw.name}, {raw.place_word} {place} ({_shown(raw, first)}) was read as "
                "the header, although it holds numbers."
            )
        rows.skip(1)
        return first, place
    # numpy.savetxt writes the header as a comment.
    comment = raw.comments.get(place - 1, [])
    if _extent(comment) == rows.extents.max() and not any(map(is_number, comment)):
        raw.notices.append(
            f"In {raw.name}, the comment on {raw.place_word} {place - 1} was read as the header."
        )
        return raw.comments.pop(place - 1), place - 1
    return None, place


def _note_gaps(raw: RawTable, rows: _Rows) -> None:
    if raw.comments:
        raw.notices.append(
            f"In {raw.name}, comments were skipped ({_listed(raw, list(raw.comments))})."
        )
    # An empty row among the data may be a subject whose values are all missing.
    if len(rows) and rows.places[-1] - rows.places[0] >= len(rows):
        seen = np.array(raw.places, np.intp)
        empty = np.setdiff1d(seen[(seen > rows.places[0]) & (seen < rows.places[-1])], rows.places)
        if empty.size:
            raw.notices.append(
                f"In {raw.name}, empty rows were skipped ({_listed(raw, empty.tolist())})."
            )


def _check_widths(raw: RawTable, rows: _Rows, header: _Row | None, place: int) -> None:
    if raw.delimiter is None:
        return
    model = rows.row(0) if header is None else header
    ragged = (rows.widths < _extent(model)) | (rows.extents > len(model))
    if ragged.any():
        index = int(ragged.argmax())
        row = rows.row(index)
        if len(row) < _extent(model):
            expected, fix = _extent(model), "Write NA for a missing value, or remove the line."
        else:
            expected, fix = len(model), "Quote values that contain the separator, or add a column."
        raise InputError(
            f"In {raw.name}, line {rows.places[index]}, {_shown(raw, row)} has {len(row)} "
            f"cell{'s' * (len(row) > 1)} where line {place} has {expected}. {fix}"
        )
