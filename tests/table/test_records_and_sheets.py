"""Sample sheets and long tables, and the pairing of a sheet with a table."""

import numpy as np
import pandas as pd
import pytest

from vmlmm import DataWarning, InputError
from vmlmm._table import is_numeric_column, match_samples, numeric_column, read_records

pytestmark = pytest.mark.filterwarnings("error::vmlmm.DataWarning")

SHEET = "sample,time\nNA,0\n007,1.50\nc,\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "sheet.csv").write_text(text, encoding="utf-8")
        return read_records(tmp_path / "sheet.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        SHEET,
        "\ufeff" + SHEET.replace(",", "\t"),
        "Samples\n\n" + SHEET,
        "Exported,yesterday\n" + SHEET,
        SHEET.replace("time\n", "time\n,min\n"),
        SHEET + "Total,1.5\n",
        ",sample,time\n1,NA,0\n2,007,1.50\n3,c,\n",
    ],
)
def test_cells_come_back_as_typed(read, text):
    frame = read(text)
    assert frame.to_dict("list") == {"sample": ["NA", "007", "c"], "time": ["0", "1.50", ""]}
    np.testing.assert_array_equal(numeric_column(frame, "time"), [0, 1.5, np.nan])


def test_spaces_in_cells_are_no_separators(read):
    assert read("sample name,time\ns 1,day 0\ns 2,day 1\n")["time"].tolist() == ["day 0", "day 1"]


def test_decimal_commas_are_parsed(read):
    assert numeric_column(read("sample;time\na;0,5\nb;1,125\n"), "time").tolist() == [0.5, 1.125]


def test_stray_word_is_placed_also_after_matching(read):
    sheet = read("sample,time\na,0\n\nb,soon\nc,2\n")
    assert is_numeric_column(sheet, "time")
    with pytest.raises(InputError, match=r"sheet.csv, line 4, column 'time': 'soon' is not a number"):
        numeric_column(sheet, "time")
    with pytest.raises(InputError, match=r"sheet.csv, line 4 \('b'\), column 'time'"):
        numeric_column(match_samples(["c", "b", "a"], sheet), "time")


@pytest.mark.parametrize(
    ("cells", "numeric"),
    [(["1", "NA", "2"], True), ([0.5, None], True), (["1", "2", "3", "X", "Y"], False), (["", ""], False)],
)
def test_numbers_are_told_from_labels(cells, numeric):
    assert is_numeric_column(pd.DataFrame({"x": cells}), "x") is numeric


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("s1,0\ns2,5\ns3,9\n", "header seems to be missing"),
        ("sample,time\n", "is empty"),
        ("sample,time,time\na,1,2\n", "several columns are called 'time'"),
        ("sample,time,group\na,1,x\nb,y\nc,3,x\n", "line 3: 2 fields"),
    ],
)
def test_bad_records_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_dataframe_becomes_text_with_its_index_first():
    frame = pd.DataFrame(
        {"time": pd.to_timedelta([0, 90], unit="min"), "dose": [2.0, np.nan]},
        index=pd.Index(["a", "b"], name="sample"),
    )
    expected = {"sample": ["a", "b"], "time": ["0h", "1.5h"], "dose": ["2", ""]}
    assert read_records(frame).to_dict("list") == expected
    assert read_records(frame.assign(sample=frame.index)).to_dict("list") == expected


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        (["b", "a"], ["a", "b"]),
        (["a", "A"], ["A", "a"]),
        (["WT 2", "WT 1"], ["wt 1", "wt 2"]),
        (["e\u0301", "a"], ["a", "é"]),
        (["out/b.sorted.bam", "C:\\out\\a_Aligned.sortedByCoord.out.bam"], ["a", "b"]),
        (["b/hits.bam", "a/hits.bam"], ["a", "b"]),
        (["X2h", "wt.0"], ["wt-0", "2h"]),
        (["0.5", "0"], ["0.0", "0,5"]),
    ],
)
def test_samples_match_by_name_in_any_order(columns, names):
    matched = match_samples(columns, pd.DataFrame({"order": ["first", "second"], "Library": names}))
    assert matched.to_dict() == {"order": {columns[0]: "second", columns[1]: "first"}}


def test_times_can_be_the_names():
    assert match_samples(["5", "0"], pd.DataFrame({"time": [0, 5]}))["time"].tolist() == ["5", "0"]


def test_sheet_may_describe_more_samples(read):
    with pytest.warns(DataWarning, match="1 sample that the table lacks: '007'"):
        assert match_samples(["c", "NA"], read(SHEET))["time"].tolist() == ["", "0"]


@pytest.mark.parametrize(
    ("columns", "text", "message"),
    [
        (["a", "b"], "sample,time\na,0\nbb,1\n", "no row for the table's column 'b'; not in the table: 'bb'"),
        (["x", "y"], "sample,time\na,0\nb,1\n", "no column lists.*'sample' holds 'a', 'b'"),
        (["a", "b"], "sample,time\na,0\nb,1\na,2\n", "line 4: the sample 'a' is also on line 2"),
        (["wt.0", "b"], "sample,time\nwt-0,0\nwt+0,1\nb,2\n", "no row for the table's column 'wt.0'"),
        ([f"g{j}" for j in range(500)], "sample,time\na,0\nb,1\n", "the table looks transposed"),
        (["a", "b"], "sample,a,b\ntime,0,1\n", "the sheet looks transposed"),
    ],
)
def test_mismatch_is_named(read, columns, text, message):
    with pytest.raises(InputError, match=message):
        match_samples(columns, read(text))


@pytest.fixture
def visits():
    """Longer than the start of a file, which is read apart from the rest."""
    rng, n = np.random.default_rng(0), 12_000
    values = np.where(rng.random(n) < 0.05, np.nan, rng.normal(size=n))
    return pd.DataFrame({"id": [f"1.{i % 2000}" for i in range(n)], "time": rng.random(n), "value": values})


@pytest.mark.parametrize("in_file", [False, True])
def test_measurements_are_read_as_the_very_numbers_and_ids_as_text(visits, tmp_path, in_file):
    visits.to_csv(tmp_path / "long.csv", index=False, na_rep="NA")
    found = read_records(tmp_path / "long.csv" if in_file else visits, measured=True)
    assert found["id"].tolist() == visits["id"].tolist()  # 1.1 and 1.10 among them
    for name in ("time", "value"):
        assert found[name].dtype == np.float64
        np.testing.assert_array_equal(numeric_column(found, name), visits[name])


@pytest.mark.parametrize("row", [5, 11_000])
@pytest.mark.parametrize("cell", ["<0.01", "inf", "0;5"])
def test_a_faulty_cell_among_measurements_is_quoted_with_its_line(visits, tmp_path, row, cell):
    visits = visits.astype({"value": object})
    visits.loc[row, "value"] = cell
    visits.to_csv(tmp_path / "long.csv", index=False)
    with pytest.raises(InputError, match=f"line {row + 2}, column 'value': '{cell}' is"):
        numeric_column(read_records(tmp_path / "long.csv", measured=True), "value")
