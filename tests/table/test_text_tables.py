"""However a table was saved as text, it gives the clean file's values or a message that names the place."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

from vmlmm import DataWarning, InputError
from vmlmm._table import read_table
from vmlmm._table.formats import delimited

pytestmark = pytest.mark.filterwarnings("error::vmlmm.DataWarning")

CLEAN = "gene,t0,t1,t2\nNA,1.5,-2,30\n007,0.25,,1200\nmt-Co1,4,5.5,6\n"
IDS = ["NA", "007", "mt-Co1"]
VALUES = [[1.5, -2, 30], [0.25, np.nan, 1200], [4, 5.5, 6]]
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
TABS = CLEAN.replace(",", "\t")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


SAME = {
    "clean": CLEAN,
    "tabs": TABS,
    "semicolons": CLEAN.replace(",", ";"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": TABS.replace(".", ","),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(";", '","') + '"', EUROPEAN),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "typographic minus": CLEAN.replace("-2", "−2"),
    "full-width digits": CLEAN.replace("30", "３０"),
    "exponents": CLEAN.replace("1200", "1.2E+03"),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},") for word in ["NA", "#N/A", "n.d.", "NULL", "-"]
    },
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]},
    **{module.__name__: module.compress(CLEAN.encode()) for module in [gzip, bz2, lzma]},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n,,,\n"),
    "padded cells": CLEAN.replace(",", " , "),
    "NUL padding": CLEAN.replace("007", "007\0\0"),
    "trailing separators": each_line(lambda line: line + ","),
    "trailing separators in rows only": HEADER + each_line(lambda line: line + ",", BODY),
    "trailing separator in header only": CLEAN.replace("t2", "t2,"),
    "empty first column": each_line(lambda line: "," + line),
    "reversed ids": each_line(lambda line: ",".join([*line.split(",")[1:], line.split(",")[0]])),
    "title": "Heat shock, second run\n\n" + CLEAN,
    "title with many commas": "Heat, cold, salt, acid, and more\n" + CLEAN,
    "padded title": "Report,,,\nExported,2024,,\n,,,\n" + CLEAN,
    "comments": '# a 5" plate\n' + HEADER + "# first, second\n" + BODY + "#end\n",
    "commented header": "# made by hand\n#" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "code fence": "```csv\n" + CLEAN + "```\n",
    "group row": ",early,early,late\n" + CLEAN,
    "units row": HEADER + ",TPM,TPM,TPM\n" + BODY,
    "total row": CLEAN + "Total,5.75,3.5,1236\n",
    "total row in German": CLEAN + "Summe,5.75,3.5,1236\n",
    "footnote": CLEAN + "\nSource: the second run\n* rounded by hand,,,\n",
    "HTSeq counters": CLEAN + "__no_feature,9,9,9\n__ambiguous,1,1,1\n",
    "write.table": CLEAN.removeprefix("gene,"),
    "write.table with spaces": '"t0" "t1" "t2"\n"NA" 1,5 -2 30\n"007" 0,25 NA 1200\n"mt-Co1" 4 5,5 6\n',
    "pandas index": CLEAN.removeprefix("gene"),
    "row count before ids": "," + HEADER + "".join(f"{i},{row}" for i, row in enumerate(ROWS)),
    "STEM": "SPOT," + CLEAN.replace("gene", "Gene Symbol").replace("\n", "\n9,", 3),
    "PCL": "YORF,NAME,GWEIGHT,t0,t1,t2\nEWEIGHT,,,1,1,1\n"
    + each_line(lambda line: line.replace(",", ",x,1,", 1), BODY),
    "GCT 1.2": "#1.2\n3\t3\nName\tDescription\tt0\tt1\tt2\n"
    + each_line(lambda line: line.replace(",", ",5,", 1).replace(",", "\t"), BODY),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_way_of_saving_does_not_change_the_table(read, content):
    values = read(content).values
    assert list(values.index) == IDS
    assert list(values.columns) == ["t0", "t1", "t2"]
    np.testing.assert_array_equal(values, VALUES)


REFUSED = {
    "stray word": (CLEAN.replace("5.5", "high"), r"table.csv, line 4 \(id 'mt-Co1'\), column 't1': 'high'"),
    "a sample of words": ("gene,t0,t1\na,1,low\nb,2,high\n", "column 't1': 'low'"),
    "a sample of bounds": ("gene,x,y\na,1,<5\nb,2,<5\nc,3,7\n", "column 'y': '<5'"),
    "mostly words": ("gene,x,y\na,low,1\nb,low,2\nc,0.5,3\n", "column 'x': 'low'"),
    "spreadsheet error": (CLEAN.replace("1.5", "#DIV/0!"), "line 2.*'#DIV/0!' is not a number"),
    "underscore": (CLEAN.replace("1200", "1_200"), "'1_200' is not a number"),
    "superscript": (CLEAN.replace("1200", "10³"), "'10³' is not a number"),
    "infinity": (CLEAN.replace("-2", "-Inf"), "line 2.*column 't1': '-Inf' is infinite"),
    "overflow": (CLEAN.replace("-2", "1e999"), "is infinite"),
    "mixed decimal marks": (TABS.replace("1.5", "1,5"), "line 2.*'1,5' does not fit the decimal mark"),
    "point or thousands": ("gene;t0;t1\na;1.438;7\nb;12;2.001\n", "line 2.*'1.438' may have"),
    "comma or thousands": ("gene\tt0\tt1\na\t1,438\t7\n", "line 2.*'1,438' may have"),
    "short row": (CLEAN[:-4], "line 4: 3 fields where the header has 4"),
    "long row": (CLEAN.replace("0.25", "0,25"), "line 3: 5 fields where the header has 4"),
    "header short of a sample": (CLEAN.replace(",t2", ""), "line 1: the header has 3 names"),
    "open quote": (CLEAN.replace("007", '"007'), "line 3: a quote"),
    "no header": (BODY, "line 1: the header seems to be missing"),
    "no header, rising row": ("g1,1,2,3\ng2,5,4,9\ng3,1,1,1\n", "header seems to be missing"),
    "repeated sample": (CLEAN.replace("t2", "t1"), "2 columns are called 't1'"),
    "nameless sample": (CLEAN.replace("t1", ""), "column 3 has numbers but no name"),
    "ids or sample": ("x,y,z\n5,1,2\n3,1,9\n8,2,2\n", "column 'x': cannot tell"),
    "empty file": ("", "is empty"),
    "header only": (HEADER, "is empty"),
    "no values": ("gene,t0\na,\nb,NA\n", "no column holds"),
    "Cyrillic code page": (CLEAN.replace("007", "белок").encode("cp1251"), "line 3.*save the file as UTF-8"),
    "zeroed bytes": (CLEAN.replace("1200", "1\0\0" + "0"), "line 3: a NUL byte"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "damaged or incomplete"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(99), "save it as xlsx"),
    "GEO without values": (
        "!series_matrix_table_begin\nID_REF\tGSM1\n!series_matrix_table_end\n",
        "no values",
    ),
    "GCT of another width": ("#1.2\n1\t3\nName\tDescription\tt0\na\tb\t1\n", "line 2: the GCT sizes"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_bad_table_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_absent_file_is_bad_input(tmp_path):
    with pytest.raises(InputError, match=r"nowhere\.csv: cannot read the file"):
        read_table(tmp_path / "nowhere.csv")


def test_options_settle_what_is_ambiguous(read):
    assert read("gene;t0;t1\na;1.438;7\n", decimal=",").values.loc["a", "t0"] == 1438
    assert read(CLEAN.replace("007", "белок").encode("cp1251"), encoding="cp1251").values.index[1] == "белок"
    assert list(read("x,y,z\n5,1,2\n3,1,9\n", id_column="x").values.index) == ["5", "3"]


def test_three_decimals_throughout_are_decimals_and_quoted_counts_are_thousands(read):
    assert read("gene;t0;t1\na;1.438;7.000\n").values.loc["a"].tolist() == [1.438, 7]
    assert read('gene,t0,t1\na,"1,438",7\n').values.loc["a"].tolist() == [1438, 7]


@pytest.mark.parametrize(
    ("content", "message", "ids"),
    [
        (CLEAN.replace("007", "NA"), "1 repeated id: 'NA'", ["NA", "NA", "mt-Co1"]),
        (CLEAN.replace("007", ""), "without an id, the first at line 3", ["NA", "", "mt-Co1"]),
        (CLEAN.replace("007", "2-Sep"), "into dates: '2-Sep'", ["NA", "2-Sep", "mt-Co1"]),
        (CLEAN.replace("007", "été").encode("cp1252"), "line 3.*Windows-1252", ["NA", "été", "mt-Co1"]),
        (SAME["GCT 1.2"].replace("3\t3", "9\t3"), "declares 9 rows but has 3", IDS),
    ],
)
def test_doubtful_rows_are_kept_with_a_warning(read, content, message, ids):
    with pytest.warns(DataWarning, match=message):
        assert list(read(content).values.index) == ids


@pytest.mark.parametrize("label", ["gene", "", "Yeast ORFs"])
def test_sample_names_may_be_numbers(read, label):
    values = read(CLEAN.replace("gene,t0,t1,t2", f"{label},0,0.5,10")).values
    assert list(values.columns) == ["0", "0.5", "10"]
    assert list(values.index) == IDS


def test_repeated_names_take_the_group_above_them(read):
    values = read(",wt,,mut,,ko,\ngene,0,5,0,5,0,5\na,1,2,3,4,5,6\nb,1,2,3,4,5,6\n").values
    assert list(values.columns) == ["wt_0", "wt_5", "mut_0", "mut_5", "ko_0", "ko_5"]


def test_units_that_resemble_totals_are_kept(read):
    values = read("gene,t0,t1\nSUM,1,1\nb,1,1\nc,1,1\nd,3,3\n").values
    assert list(values.index) == ["SUM", "b", "c", "d"]


def test_time_row_describes_the_samples(read):
    table = read(HEADER + "TIME,0,7.5,15\n" + BODY)
    assert table.samples["time"].to_dict() == {"t0": 0, "t1": 7.5, "t2": 15}
    assert list(table.values.index) == IDS
    assert "'TIME'" in table.notes[0]


def test_geo_characteristics_describe_the_samples(read):
    table = read(
        '!Series_title\t"a, b; c"\n!Sample_title\t"first"\t"second"\n'
        '!Sample_characteristics_ch1\t"time: 0 h"\t"strain: x"\n!series_matrix_table_begin\n'
        '"ID_REF"\t"GSM1"\t"GSM2"\n20\t1.5\tnull\n!series_matrix_table_end\n'
    )
    assert table.samples.loc["GSM1"].to_dict() == {"title": "first", "time": "0 h", "strain": ""}
    np.testing.assert_array_equal(table.values.loc["20"], [1.5, np.nan])


class TestBlocks:
    """A long file is read in blocks, by two parsers, and must come out as a short one does."""

    @pytest.fixture(autouse=True)
    def _small_blocks(self, monkeypatch):
        monkeypatch.setattr(delimited, "START_SIZE", 100)
        monkeypatch.setattr(delimited, "START_LINES", 5)
        monkeypatch.setattr(delimited, "BLOCK_SIZE", 300)

    def lines(self):
        return ["gene,note,t0,t1", *(f"{i:03},n{i},{i}.5,{-i}" for i in range(200))]

    @pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ","), (" ", ".")])
    def test_oddities_deep_in_the_file_are_understood(self, read, separator, decimal):
        lines = self.lines()
        lines[41] = "NA,n40,40.5,NA"
        lines[81] = '080,"two\nlines",80.5,−80'
        lines[121] += "\n\n# remark\n,,,"
        lines[161] = '"160","n,160",160.5,n.d.'
        table = read("\n".join(lines).replace(",", separator).replace(".5", decimal + "5"))
        expected = pd.DataFrame({"t0": np.arange(200) + 0.5, "t1": -np.arange(200.0)})
        expected.loc[[40, 160], "t1"] = np.nan
        np.testing.assert_array_equal(table.values, expected)
        assert list(table.values.index) == ["NA" if i == 40 else f"{i:03}" for i in range(200)]
        assert table.annotations.loc["080", "note"] == "two\nlines"

    @pytest.mark.parametrize("row", ["x,n,1.5", "x,n,1.5,2,3", "x,n,True,2", "x,n,inf,2", '"x,n",1.5,2'])
    def test_fault_deep_in_the_file_is_placed(self, read, row):
        lines = self.lines()
        lines[20] += "\n"
        lines[150] = row
        with pytest.raises(InputError, match="line 152"):
            read("\n".join(lines))

    @pytest.mark.parametrize("rows", [["x,n,1.5", "y,n,1,2,3"], ["y,n,1,2,3", "x,n,1.5"]])
    def test_short_and_long_rows_do_not_cancel(self, read, rows):
        for position in range(140, 160):
            lines = self.lines()
            lines[position : position + 2] = rows
            with pytest.raises(InputError, match=f"line {position + 1}:"):
                read("\n".join(lines))

    @pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
    def test_every_digit_survives(self, read, options):
        frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["t0", "t1"])
        np.testing.assert_array_equal(read(frame.to_csv(**options)).values, frame)

    def test_row_of_separators_is_no_unit(self, read):
        lines = self.lines()
        lines.insert(150, ",,,")
        assert len(read("\n".join(lines)).values) == 200

    def test_sample_that_starts_out_empty_is_kept(self, read):
        table = read("gene,heat,cold\n" + "".join(f"g{i},{i if i > 150 else ''},1\n" for i in range(200)))
        assert list(table.values.columns) == ["heat", "cold"]
        assert table.values.loc["g199", "heat"] == 199


def test_transposed_table_of_many_columns_is_read(read):
    header = "sample," + ",".join(f"g{j}" for j in range(5_000))
    rows = [f"t{i}," + ",".join([f"{i}.5"] * 5_000) for i in range(3)]
    content = "\n".join([header, *rows])
    assert read(content).values.shape == (3, 5_000)
    with pytest.raises(InputError, match="looks transposed"):
        read(content, samples=["t0", "t1", "t2"])
