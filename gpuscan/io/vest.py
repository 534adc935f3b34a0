"""FSL's VEST files (design.mat, .con and .grp): lines such as /NumWaves 2, then /Matrix."""

import os
import re
from typing import Any, NamedTuple

import numpy as np

from gpuscan.arrays import Floats
from gpuscan.errors import InputError
from gpuscan.io.tables import parse_table, read_content, read_table
from gpuscan.io.tables.delimited import decode
from gpuscan.io.tables.table import Table, numbered, quoted

_KEYWORD = re.compile(r"(^|[\r\n])[ \t]*/(NumWaves|NumPoints|NumContrasts|Matrix)\b", re.I)


class Vest(NamedTuple):
    table: Table
    header: dict[str, str]
    """By keyword in lower case, without its slash."""


def read_vest(source: Any, role: str) -> Vest:
    """Read a VEST file, or else any table, which then has no keywords."""
    if not isinstance(source, str | os.PathLike):
        return Vest(read_table(source, role), {})
    name = f"the {role} {os.fspath(source)}"
    content = read_content(source, name)
    if content.startswith(b"MATLAB "):
        raise InputError(
            f"Cannot read {name}: it is a MATLAB file, such as SPM.mat, and not FSL's text. Save "
            "the matrix as a table, as with writematrix(SPM.xX.X, 'design.csv')."
        )
    notices: list[str] = []
    # Without its zeros and its byte-order mark, UTF-16 shows the keywords too.
    if not _KEYWORD.search(content.replace(b"\0", b"").decode("ascii", "ignore")):
        return Vest(parse_table(content, name), {})
    header: dict[str, str] = {}
    rows: dict[int, list[str]] = {}
    for place, line in enumerate(decode(content, name, notices).split("\n"), 1):
        cells = line.split()
        if cells and cells[0].startswith("/"):
            header[cells[0][1:].lower()] = " ".join(cells[1:])
        elif cells and "matrix" in header and not cells[0].startswith(("#", "%")):
            rows[place] = cells
    _check_shape(name, header, rows)
    columns = [list(column) for column in zip(*rows.values(), strict=True)]
    names, places = numbered(len(columns)), np.array([*rows])
    table = Table(
        name, names, columns, has_header=False, notices=notices, places=places, place_word="line"
    )
    for column in table.columns:
        table.numbers(column)  # A word would otherwise make a factor of its column.
    return Vest(table, header)


def _check_shape(name: str, header: dict[str, str], rows: dict[int, list[str]]) -> None:
    if not rows:
        raise InputError(f"In {name}, no numbers follow a line /Matrix. Make it with Text2Vest.")
    width = len(next(iter(rows.values())))
    for place, cells in rows.items():
        if len(cells) != width:
            raise InputError(
                f"In {name}, line {place} has {len(cells)} values and the first row has {width}. "
                "Give each row one for each column."
            )
    counts = {"NumWaves": width, "NumPoints": len(rows), "NumContrasts": len(rows)}
    for keyword, count in counts.items():
        stated = header.get(keyword.lower(), str(count))
        if not re.fullmatch(rf"0*{count}(\.0*)?", stated):
            raise InputError(
                f"In {name}, /{keyword} is {quoted(stated)}, but the matrix has {count} "
                f"{'columns' if keyword == 'NumWaves' else 'rows'}. Correct one or the other."
            )


def read_contrast_file(path: str | os.PathLike[str]) -> tuple[Floats, list[str]]:
    """Return the one t contrast of a .con file, as a row of weights, and notices."""
    if os.fspath(path).lower().endswith(".fts"):
        raise InputError(
            f"{path} lists t contrasts, not weights. For its F test, give --contrast their rows "
            "joined by ';', as in '1 -1 0; 0 1 -1'."
        )
    table, header = read_vest(path, "contrast")
    rows = np.column_stack([table.numbers(column) for column in table.columns])
    if not rows[:1].any():
        raise InputError(f"The first row of {table.name} is absent or all 0. Give it weights.")
    spelt = [" ".join(f"{weight:g}" for weight in row) for row in rows]
    names = [header.get(f"contrastname{n + 1}") or f"contrast {n + 1}" for n in range(len(rows))]
    listed = [f"{quoted(name)} ({row})" for name, row in zip(names, spelt, strict=True)]
    # FSL writes weights to seven digits.
    if np.linalg.matrix_rank(rows, 1e-5 * np.abs(rows).max()) > 1:
        raise InputError(
            f"A run tests one contrast, but {table.name} holds: "
            f"{', '.join(listed)}. Give one row, as in --contrast '{spelt[0]}', or rows joined by "
            "';' for an F test."
        )
    notice = (
        f"The rows of {table.name} are multiples of the first, so only {listed[0]} is tested. "
        "--tail says in which directions."
    )
    return rows[:1], table.notices + [notice] * (len(rows) > 1)
