"""Whatever is done to a file, a reader returns a sound result or one line of `InputError`."""

import gzip
import io
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vmlmm import InputError
from vmlmm._table import is_numeric_column, match_samples, numeric_column, read_records, read_table
from vmlmm._table.formats import delimited

pytestmark = pytest.mark.filterwarnings("ignore::vmlmm.DataWarning")

TABLES = [
    b"gene,t0,t1,t2\n" + b"".join(b"g%d,1.5,-%d,\n" % (i, i) for i in range(12)),
    b"Title\n\nid;Length;t0;t1\nTIME;;0;0,5\n1;90;1,5;2\n2;80;3;NA\nTotal;170;4,5;2\n",
    b'"t0" "t1"\n"a" 1 2\n"b" 3 4\n',
    b"#1.3\n2\t2\t1\t1\nid\tsymbol\tt0\tt1\ntime\tna\t0\t1\na\tA\t1\t2\nb\tB\t3\t4\n",
    b"!Sample_title\tx\ty\n!series_matrix_table_begin\nID_REF\tt0\tt1\n1\t2\t3\n!series_matrix_table_end\n",
    b"GID\tYORF\tNAME\tGWEIGHT\tt0\nEWEIGHT\t\t\t\t1\nG1\ta\tx\t1\t0.5\n",
]
SHEETS = [b"sample,time,group\nt0,0,a\nt1,1.5,a\nt2,3,b\n", b"\ttime\nt1\t1\nt0\t0\n"]
PIECES = [
    *(bytes([byte]) for byte in b',;\t \n\r"#!.-0\0\xff\xe9'),
    *(
        text.encode()
        for text in ["", "NA", "inf", "1e999", "9" * 400, "id", "t0", "TIME", "\ufeff", "²", "٣"]
    ),
]


@st.composite
def mutated(draw, originals):
    content = draw(st.sampled_from(originals))
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(content)))
        stop = start + draw(st.sampled_from([0, 0, 1, 1, 2, 5, 20, len(content)]))
        piece = draw(st.sampled_from([*PIECES, content[start:stop] * 2]) | st.binary(max_size=3))
        content = content[:start] + piece + content[stop:]
    return content


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("mutated") / "file"


def outcome(function, *arguments, **options):
    """Return the result, or None after a well-formed refusal."""
    try:
        return function(*arguments, **options)
    except InputError as error:
        message = str(error)
    assert len(message.splitlines()) == 1
    assert len(message) < 2000
    return None


def check_table(source, samples=None):
    table = outcome(read_table, source, samples=samples)
    if table is not None:
        values = table.values
        assert values.size
        assert set(values.dtypes) == {np.dtype(np.float64)}
        assert not np.isinf(values.to_numpy()).any()
        assert all(isinstance(label, str) for label in [*values.index, *values.columns])
        assert values.columns.is_unique
        assert table.samples.index.equals(values.columns)
        assert table.annotations.index.equals(values.index)


@settings(max_examples=250)
@given(mutated(TABLES), st.sampled_from([None, ["t0", "t1"]]), st.booleans())
def test_mutated_table_is_read_or_refused(path, content, samples, in_blocks):
    path.write_bytes(content)
    with mock.patch.multiple(delimited, START_SIZE=40 if in_blocks else 4000, START_LINES=1):
        check_table(path, samples)


@settings(max_examples=120)
@given(mutated(SHEETS + TABLES[:2]))
def test_mutated_sheet_is_read_or_refused(path, content):
    path.write_bytes(content)
    sheet = outcome(read_records, path)
    if sheet is None:
        return
    assert all(isinstance(cell, str) for cell in sheet.to_numpy().flat)
    matched = outcome(match_samples, ["t0", "t1"], sheet)
    assert matched is None or list(matched.index) == ["t0", "t1"]
    for name in filter(lambda name: is_numeric_column(sheet, name), sheet):
        numbers = outcome(numeric_column, sheet, name)
        assert numbers is None or not np.isinf(numbers).any()


@pytest.mark.parametrize("kind", ["gzip", "openpyxl", "pyarrow"])
def test_mutated_binary_file_is_read_or_refused(path, kind):
    pytest.importorskip(kind)
    frame, file = pd.read_csv(io.BytesIO(TABLES[0])), io.BytesIO()
    if kind == "gzip":
        file.write(gzip.compress(TABLES[0], mtime=0))
    else:
        (frame.to_excel if kind == "openpyxl" else frame.to_parquet)(file)

    @settings(max_examples=25)
    @given(mutated([file.getvalue()]))
    def check(content):
        path.write_bytes(content)
        check_table(path)

    check()
