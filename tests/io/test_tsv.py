"""Text in the tables that we write stays text, in its own cell."""

import csv
import io

from hypothesis import given
from hypothesis import strategies as st

from gpuscan.io.result_files import tsv_line


@given(st.text(" \t\r\n\x00\u2028\"',;=+-@a1"))
def test_no_text_breaks_its_row_or_starts_a_formula(text):
    written = tsv_line([text, -1.5, "last"])
    assert len(written.splitlines()) == 1
    ((first, *rest),) = csv.reader(io.StringIO(written), delimiter="\t")
    assert rest == ["-1.5", "last"]
    assert not first.lstrip().startswith(tuple("=+-@"))


def test_a_formula_after_a_semicolon_is_quoted():
    assert tsv_line(["a;=1+1", "a, b"]) == '"a;=1+1"\ta, b\n'
