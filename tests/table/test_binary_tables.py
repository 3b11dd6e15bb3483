"""Workbooks, Parquet and h5ad."""

import datetime

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from vmlmm import DataWarning, InputError
from vmlmm._table import read_records, read_table

ROWS = [["gene", 0, 7.5], ["NA", 1.234, "2,5"], [7157, None, 4]]
FRAME = pd.DataFrame({"t0": [1.5, np.nan, 0], "t1": [2.0, 0, 3]}, index=pd.Index(["NA", "007", "x"]))


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def save(formats=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        for cell, number_format in formats:
            sheet[cell].number_format = number_format
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_table_is_found_under_a_title_and_beside_notes(workbook):
    shifted = [["Heat shock"], [], *([None, *row] for row in ROWS)]
    table = read_table(workbook(readme=[["About"], ["Version", 2]], data=shifted))
    assert list(table.values.index) == ["NA", "7157"]
    assert list(table.values.columns) == ["0", "7.5"]
    np.testing.assert_array_equal(table.values, [[1.234, 2.5], [np.nan, 4]])
    assert "'data'" in table.notes[0]


def test_one_of_several_tables_must_be_named(workbook):
    path = workbook(counts=ROWS, samples=[["sample", "time"], ["a", 0], ["b", 1.5]])
    with pytest.raises(InputError, match=r"'counts', 'samples' each hold a table.*book.xlsx::counts"):
        read_table(path)
    with pytest.raises(InputError, match="no sheet 'other'"):
        read_table(f"{path}::other")
    assert read_records(f"{path}::samples")["time"].tolist() == ["0", "1.5"]


@pytest.mark.parametrize("cell", ["#DIV/0!", "=B2*2", datetime.datetime(2024, 5, 1), True])
def test_cell_that_is_no_number_is_never_read_as_missing(workbook, cell):
    with pytest.raises(InputError, match=r"row 4 \(id 'x'\), column '0': .* is not a number"):
        read_table(workbook(data=[*ROWS, ["x", cell, 1], ["y", 1, 1]]))


def test_ids_are_read_as_the_spreadsheet_shows_them(workbook):
    rows = [["gene", "t0"], [7, 1], [datetime.datetime(2024, 9, 2), 2], ["a", 3], ["b", 4]]
    with pytest.warns(DataWarning, match="into dates: '2024-09-02'"):
        assert read_table(workbook([("A2", "000")], data=rows)).values.index[0] == "007"


@pytest.mark.parametrize("frame", [FRAME, FRAME.rename_axis("gene").reset_index()], ids=["index", "column"])
def test_parquet_keeps_ids_and_values(tmp_path, frame):
    pytest.importorskip("pyarrow")
    frame.to_parquet(tmp_path / "table.parquet")
    pd.testing.assert_frame_equal(read_table(tmp_path / "table.parquet").values, FRAME, check_names=False)


@pytest.mark.parametrize("matrix", [np.asarray, scipy.sparse.csr_matrix])
def test_h5ad_observations_are_samples(tmp_path, matrix):
    anndata = pytest.importorskip("anndata")
    anndata.AnnData(
        matrix(FRAME.to_numpy().T),
        obs=pd.DataFrame({"time": [0, 5]}, index=FRAME.columns.astype(object)),
        var=pd.DataFrame({"n_cells_3": [7, 8, 9]}, index=FRAME.index.astype(object)),
        layers={"twice": matrix(2 * FRAME.to_numpy().T)},
    ).write_h5ad(tmp_path / "data.h5ad")
    table = read_table(tmp_path / "data.h5ad")
    pd.testing.assert_frame_equal(table.values, FRAME)
    assert table.samples["time"].to_dict() == {"t0": 0, "t1": 5}
    assert list(table.annotations) == ["n_cells_3"]
    pd.testing.assert_frame_equal(read_table(f"{tmp_path}/data.h5ad::twice").values, 2 * FRAME)
    with pytest.raises(InputError, match="no layer 'raw'; name one of 'twice'"):
        read_table(f"{tmp_path}/data.h5ad::raw")


@pytest.mark.parametrize(
    ("module", "start", "kind"),
    [
        ("openpyxl", b"PK\x03\x04", "xlsx"),
        ("pyarrow", b"PAR1\x15", "Parquet"),
        ("anndata", b"\x89HDF", "h5ad"),
    ],
)
def test_damaged_file_is_bad_input(tmp_path, module, start, kind):
    pytest.importorskip(module)
    (tmp_path / "file").write_bytes(start + bytes(range(200)))
    with pytest.raises(InputError, match=kind):
        read_table(tmp_path / "file")
