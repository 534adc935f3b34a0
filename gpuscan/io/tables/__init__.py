"""Users' tables (designs, events, polygons), however they were saved."""

import gzip
import io
import os
import warnings
import zlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from gpuscan.errors import InputError
from gpuscan.io.formats.raw import open_bytes
from gpuscan.io.stored import on_host
from gpuscan.io.tables.delimited import read_delimited
from gpuscan.io.tables.header import RawTable, is_comment, to_table
from gpuscan.io.tables.table import (
    Column,
    Table,
    as_text,
    is_number,
    name_columns,
    numbered,
    quoted,
)

# A table is held whole, and as text it takes many times its size. Also bounds what gzip unpacks.
MAX_BYTES = 2**30


def read_table(source: Any, role: str = "table") -> Table:
    """Read a table from a file or from memory.

    Parameters
    ----------
    source
        The path of delimited text, an .xlsx workbook, a FITS table or a .npy file, each perhaps
        gzipped; or a DataFrame, a dict of columns, a structured array or a 2-D array.
    role
        What messages call the table, such as ``"design"``.

    Returns
    -------
    Table
        Its cells are checked only when their column is asked for. Show the user its `notices`
        after that, since reading a column can add one.

    Examples
    --------
    >>> read_table({"Age ": [31, 45]}).numbers("age")
    array([31., 45.])
    """
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        name = f"the {role} {os.fspath(source)}"
        return parse_table(read_content(source, name), name)
    return _from_object(_fetched(source), f"the {role}")


def _fetched(values: Any) -> Any:
    return on_host(values) if hasattr(values, "__cuda_array_interface__") else values


def parse_table(content: bytes, name: str) -> Table:
    """Choose the reader by content, since extensions are often wrong."""
    if content.startswith(b"SIMPLE  ="):
        return _read_fits(content, name)
    if content.startswith(b"PK\x03\x04"):
        return _read_excel(content, name)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"Cannot read {name}: it is an old .xls workbook or has a password. "
            "Save it as .xlsx or CSV, without a password."
        )
    if content.startswith(b"\x93NUMPY"):
        return _read_npy(content, name)
    return read_delimited(content, name)


def read_content(path: str | os.PathLike[str], name: str) -> bytes:
    content = bytearray()
    try:
        with ExitStack() as files:
            stream = open_bytes(Path(path).expanduser(), files)
            while len(content) <= MAX_BYTES and (chunk := stream.read(2**22)):
                content += chunk
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"Cannot unpack {name}: {error}. Copy the file again.") from error
    except OSError as error:
        raise InputError(f"Cannot open {name}: {error.strerror}. Check the path.") from error
    if len(content) > MAX_BYTES:
        raise InputError(
            f"Cannot read {name}: it holds more than {MAX_BYTES / 2**30:g} GiB. "
            "Save only the rows and columns that are needed."
        )
    return bytes(content)


def _read_npy(content: bytes, name: str) -> Table:
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # A damaged header raises whatever Python's parser does.
        raise InputError(
            f"Cannot read {name}: it is damaged or holds Python objects, which are never "
            "unpickled. Save it as an array of numbers or as CSV."
        ) from error
    return _from_object(array, name)


def _read_excel(content: bytes, name: str) -> Table:
    """Read the first visible sheet that holds a table. Formulas give their saved values."""
    import openpyxl

    raw, title = RawTable(name, "row"), ""
    try:
        # openpyxl warns of styles and extensions, which hold no values.
        with (
            warnings.catch_warnings(action="ignore"),
            closing(
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            ) as book,
        ):
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                found = _sheet_cells(sheet, name)
                tabular = _is_tabular(found)
                if tabular or not raw.places:
                    raw, title = found, sheet.title
                if tabular:
                    break
    except Exception as error:  # openpyxl has no one type for a damaged file.
        raise InputError(
            f"Cannot read {name}: it is damaged or is not an Excel workbook. "
            "Save it as .xlsx or CSV."
        ) from error
    if len(sheets) > 1:
        raw.notices.append(f"Of the {len(sheets)} sheets in {name}, {quoted(title)} was read.")
    return to_table(raw)


def _is_tabular(raw: RawTable) -> bool:
    """Tell data from a cover sheet, which has one piece of text to a row."""
    return sum(map(bool, raw.cells)) > len(raw.places) or any(map(is_number, raw.cells))


def _sheet_cells(sheet: Any, name: str) -> RawTable:
    raw = RawTable(name, "row")
    sheet.reset_dimensions()  # Some programs record too small a size, which would lose rows.
    for place, values in enumerate(sheet.iter_rows(values_only=True), 1):
        row = [as_text(value) for value in values]
        if row and is_comment("\t".join(row)):
            raw.comments[place] = [row[0].lstrip("# "), *row[1:]]
        elif raw.places or any(row):
            raw.add(row, place)
    return raw


def _read_fits(content: bytes, name: str) -> Table:
    """Read the extension called EVENTS, or else the first table."""
    from astropy.io import fits

    try:
        # Astropy warns of every unorthodox card; damage that matters raises.
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(content)) as hdus:
            tables = [hdu for hdu in hdus if type(hdu) in (fits.BinTableHDU, fits.TableHDU)]
            if not tables:
                raise InputError(f"There is no table in {name}, only images. Give a FITS table.")
            hdu = next((hdu for hdu in tables if hdu.name == "EVENTS"), tables[0])
            labels = [column.name.strip() for column in hdu.columns]
            units = {c.name.strip(): c.unit.strip() for c in hdu.columns if c.unit}
            values = [_values(hdu.data.field(i), column) for i, column in enumerate(hdu.columns)]
    except InputError:
        raise
    except Exception as error:  # Astropy has no one type for a damaged file.
        raise InputError(
            f"Cannot read {name}: the FITS file is damaged or cut short ({error}). Copy it again."
        ) from error
    notices = []
    if len(tables) > 1:
        notices.append(f"In {name}, only the extension {quoted(hdu.name)} was read.")
    return _from_columns(labels, values, name, notices, units)


def _values(stored: Any, column: Any) -> np.ndarray:
    values = np.asarray(stored)
    if isinstance(column.null, int):
        # TNULL is given as stored, before TSCAL and TZERO.
        return np.ma.masked_equal(values, column.null * (column.bscale or 1) + (column.bzero or 0))
    return values


def _from_object(source: Any, name: str) -> Table:
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return _from_frame(source, name)
    if isinstance(source, Mapping):
        return _from_columns(list(source), list(source.values()), name)
    if fields := getattr(getattr(source, "dtype", None), "names", None):
        return _from_columns(fields, [source[field] for field in fields], name)
    array = _as_array(source)
    if array.ndim not in (1, 2) or array.shape[1:] == (0,):
        found = f"an array of shape {array.shape}" if array.ndim else f"a {type(source).__name__}"
        raise InputError(
            f"Cannot read {name} from {found}. Give a path, a DataFrame, a dict of columns, "
            "a structured array, or a 2-D array of rows."
        )
    columns = [array] if array.ndim == 1 else list(array.T)
    if array.dtype.kind == "O" and any(np.ndim(cell) for cell in columns[0]):
        raise InputError(f"The rows of {name} differ in length. Give each a value for each column.")
    return Table(name, numbered(len(columns)), columns, has_header=False)


def _from_columns(
    labels: Sequence[Any],
    values: Sequence[Any],
    name: str,
    notices: Sequence[str] = (),
    units: Mapping[str, str] | None = None,
) -> Table:
    if not labels:
        raise InputError(f"There are no columns in {name}. Give at least one.")
    header = [as_text(label) for label in labels]
    cells: list[Column] = []
    for label, column in zip(header, map(_as_array, values), strict=True):
        if column.ndim == 0:
            raise InputError(
                f"In {name}, column {quoted(label)} is a single value. Give one for each row."
            )
        if cells and len(column) != len(cells[0]):
            raise InputError(
                f"In {name}, column {quoted(label)} has {len(column)} values and "
                f"{quoted(header[0])} has {len(cells[0])}. Give each one value for each row."
            )
        cells.append(column[:, 0] if column.shape[1:] == (1,) else column)
    notices = list(notices)
    header, cells = name_columns(header, cells, name, notices)
    return Table(name, header, cells, notices=notices, units=units)


def _from_frame(frame: Any, name: str) -> Table:
    labels = list(frame.columns)
    values = [frame.iloc[:, position] for position in range(len(labels))]
    if labels and labels == list(range(len(labels))):
        return Table(name, numbered(len(labels)), list(map(_as_array, values)), has_header=False)
    # A named index is a column that was set aside, most often the subject.
    levels = [level for level in frame.index.names if level is not None and level not in labels]
    index = [frame.index.get_level_values(level) for level in levels]
    return _from_columns(levels + labels, index + values, name)


def _as_array(values: Any) -> np.ndarray:
    if hasattr(values, "dtype"):
        return values if np.ma.isMaskedArray(values) else np.asarray(_fetched(values))
    try:
        array = np.asarray(values)
    except ValueError:
        return np.fromiter(values, object)
    # NumPy would turn the 1.0 of a mixed list into "1.0".
    return array if array.dtype.kind in "iuf" else np.asarray(values, object)
