"""Every source gives the same table, and a bad cell is located."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from astropy.io import fits

from gpuscan.errors import InputError
from gpuscan.io import tables
from gpuscan.io.tables import read_table

COLUMNS = {"site": [1.0, 2.0], "score": [-1.5, 2.25]}
RECORDS = np.array([(1, -1.5), (2, 2.25)], [("site", ">i2"), ("score", "f4")])


def assert_clean(table):
    assert (table.columns, len(table), table.has_header) == (["site", "score"], 2, True)
    assert table.texts("site") == ["1", "2"]
    assert table.numbers("score").tolist() == [-1.5, 2.25]
    assert table.numbers("score").dtype == np.float64


@pytest.mark.parametrize(
    "source",
    [
        COLUMNS,
        {" site ": [1.0, " 2"], "score": ["−1,5", 2.25]},
        RECORDS,
        pd.DataFrame(COLUMNS, index=[7, 3]),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).astype({"site": "category"}),
        pd.DataFrame(COLUMNS).set_index("site"),
    ],
)
def test_objects(source):
    assert_clean(read_table(source))


@pytest.mark.parametrize("wrap", [np.array, list, pd.DataFrame])
def test_plain_arrays_have_numbered_columns(wrap):
    table = read_table(wrap([[1, 2], [3, 4], [5, 6]]))
    assert (table.columns, table.has_header) == (["1", "2"], False)
    assert table.numbers("2").tolist() == [2, 4, 6]


@pytest.mark.parametrize(
    "column",
    [
        [1, None],
        [1, np.nan],
        ["a", " n/a "],
        ["1", "-"],
        np.ma.masked_equal([1, 9], 9),
        pd.array([1, None], "Int64"),
        pd.array(["a", None], "string"),
    ],
)
def test_missing_cells(column):
    table = read_table({"x": column}, "design")
    assert table.missing("x").tolist() == [False, True]
    for read in (table.numbers, table.texts):
        with pytest.raises(InputError, match=r"the design, row 2, column 'x'.* is missing"):
            read("x")


@pytest.mark.parametrize("levels", [["None", "SSRI"], ["+", "-"], ["1_1", "1_2"]])
def test_labels_are_neither_missing_nor_numbers(levels):
    table = read_table({"x": levels})
    assert table.texts("x") == levels
    assert table.numeric_share("x") == 0


def test_a_typo_shows_in_the_numeric_share():
    table = read_table({"typo": [1, "2o", 3, 4, None], "gap": [1, 2, 3, 4, None]})
    assert table.numeric_share("typo") == 0.75
    assert (table.is_numeric("typo"), table.is_numeric("gap")) == (False, True)


def test_find():
    table = read_table({"Age": [1], "AGE": [2], "Reaction  time": [3]})
    assert table.find("AGE") == "AGE"
    assert table.find(" reaction time") == "Reaction  time"
    with pytest.raises(InputError, match="'Age' or 'AGE'"):
        table.find("age")
    with pytest.raises(InputError, match=r"no column 'sex'.*'Age', 'AGE', 'Reaction  time'"):
        table.find("sex")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"a": [1, 2], "b": [1]}, "'b' has 1 values"),
        ({"a": 1}, "single value"),
        ({}, "no columns"),
        ([[1, 2], [3]], "differ in length"),
        (np.zeros((2, 2, 2)), r"shape \(2, 2, 2\)"),
        (None, "NoneType"),
        (pd.DataFrame([[1, 2]], columns=["a", "a "]), "two columns are named 'a'"),
    ],
)
def test_bad_objects(source, message):
    with pytest.raises(InputError, match=message):
        read_table(source)


def test_npy(tmp_path):
    np.save(path := tmp_path / "t.npy", RECORDS)
    assert_clean(read_table(path))
    np.save(path, RECORDS.astype([("site", "O"), ("score", "O")]))
    with pytest.raises(InputError, match="never unpickled"):
        read_table(path)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported by the clinic"])
    sheet = book.create_sheet("Scores")
    for row in (["Study"], [], ["site ", "score"], [1, -1.5], [], [2.0, "2,25"]):
        sheet.append([None, *row])
    book.save(path := tmp_path / "t.XLSX")
    table = read_table(path)
    assert_clean(table)
    assert table.where(1) == "row 6"
    for told in ("'Scores' was read", "'Study'", "empty rows were skipped (row 5)"):
        assert told in " ".join(table.notices)


def test_fits(tmp_path):
    events = [
        fits.Column("RA", "E", unit="deg", array=[1.5, 2.5]),
        fits.Column("PHA", "J", null=-1, array=[3, -1]),
        fits.Column("FLAGS", "3I", array=np.zeros((2, 3))),
        fits.Column("KIND", "5A", array=["a", "bc "]),
    ]
    hdus = [fits.BinTableHDU(RECORDS), fits.BinTableHDU.from_columns(events, name="EVENTS")]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path := tmp_path / "t.fits.gz")
    table = read_table(path)
    assert table.numbers("ra").tolist() == [1.5, 2.5]
    assert (table.unit("ra"), table.unit("pha")) == ("deg", None)
    assert table.missing("pha").tolist() == [False, True]
    assert table.texts("kind") == ["a", "bc"]
    with pytest.raises(InputError, match="several values"):
        table.numbers("flags")

    path.write_bytes(gzip.decompress(path.read_bytes())[:-2870])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)
    fits.PrimaryHDU(np.zeros((2, 2))).writeto(image := tmp_path / "image.fits")
    with pytest.raises(InputError, match="only images"):
        read_table(image)


def test_gzip_is_unpacked_up_to_the_limit(tmp_path, monkeypatch):
    (path := tmp_path / "t.gz").write_bytes(gzip.compress(b"site,score\n1,-1.5\n2,2.25\n"))
    assert_clean(read_table(path))
    monkeypatch.setattr(tables, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="holds more than"):
        read_table(path)


def test_absent_file(tmp_path):
    with pytest.raises(InputError, match=r"Cannot open the design .*absent\.csv"):
        read_table(tmp_path / "absent.csv", "design")


@pytest.mark.parametrize(
    ("file", "header"),
    [
        ("fmri/group_wager2008/behavioral_data.txt", 0),
        ("fmri/spm_auditory/DesignMatrix.csv", None),
        ("points/chorley.csv", 0),
        ("points/snow_pumps.csv", 0),
    ],
)
def test_real_text_agrees_with_pandas(data, file, header):
    expected = pd.read_csv(data / file, sep="[,\t]", header=header, engine="python")
    table = read_table(data / file)
    for name, (_, column) in zip(table.columns, expected.items(), strict=True):
        if pd.api.types.is_numeric_dtype(column):
            np.testing.assert_allclose(table.numbers(name), column, rtol=1e-12)
        else:
            assert table.texts(name) == column.tolist()


def test_real_events(data):
    path = data / "counts/fermi_gc/fermi-3fhl-gc-events.fits.gz"
    table = read_table(path)
    assert table.unit("energy") == "MeV"
    np.testing.assert_array_equal(table.numbers("l"), fits.getdata(path, "EVENTS")["L"])
