"""Ids, samples and annotations are told apart alike in a DataFrame and in the file that it saves."""

import numpy as np
import pandas as pd
import pytest

from vmlmm import DataWarning, InputError
from vmlmm._table import read_table

pytestmark = pytest.mark.filterwarnings("error::vmlmm.DataWarning")

GENES = ["a", "b", "c", "d"]
SAMPLES = {"t0": [5, 1, 9, 2], "t1": [3, 8, 0, 7], "t2": [6, 6, 4, 1]}
NUMBERS = [40, 10, 30, 20]


@pytest.fixture(params=["frame", "csv", "csv with index"])
def read(request, tmp_path):
    def read(columns, **options):
        frame = pd.DataFrame(columns)
        if request.param == "frame":
            return read_table(frame, **options)
        frame.to_csv(tmp_path / "table.csv", index="index" in request.param)
        return read_table(tmp_path / "table.csv", **options)

    return read


@pytest.mark.parametrize(
    "name",
    [
        "Length",
        "Start",
        "end_position",
        "GWEIGHT",
        "ENTREZID",
        "entrez_gene_id",
        "baseMean",
        "log2FoldChange",
        "padj",
        "adj.P.Val",
        "logFC_t1_vs_t0",
        "t1.Detection.Pval",
        "Total",
        "cluster",
    ],
)
def test_numeric_annotation_is_set_aside_and_named(read, name):
    table = read({"gene": GENES, name: NUMBERS, **SAMPLES})
    assert table.values.to_dict("list") == SAMPLES
    assert table.annotations[name].to_dict() == dict(zip(GENES, map(str, NUMBERS), strict=True))
    assert any(name in note for note in table.notes)


@pytest.mark.parametrize(
    "annotations",
    [
        {"function": ["kinase", "7", "", "ligase"]},
        {"linkage": ["1", "2", "X", "Y"]},
        {"sampled": ["02.01.2020"] * 4},
        {"conserved": NUMBERS, "family": list("wxyz")},
        {"kept": [True, False, True, True]},
        {"curator": [None] * 4},
    ],
    ids=lambda annotations: next(iter(annotations)),
)
def test_annotation_of_unknown_name_is_set_aside(read, annotations):
    table = read({"gene": GENES, **annotations, **SAMPLES})
    assert table.values.to_dict("list") == SAMPLES
    assert list(table.annotations) == list(annotations)


@pytest.mark.parametrize(
    "names", [["ctrl", "1h", "2h"], ["heat", "cold", "salt"], ["logFC_1h", "logFC_2h"], ["SD_0", "LD_0"]]
)
def test_samples_with_unusual_names_are_data(read, names):
    assert list(read({"gene": GENES, **dict.fromkeys(names, NUMBERS)}).values) == names


def test_oddly_named_numbers_are_data_with_a_warning(read):
    with pytest.warns(DataWarning, match="'conserved' was read as a sample"):
        assert "conserved" in read({"gene": GENES, "conserved": NUMBERS, **SAMPLES}).values


def test_failed_sample_stays(read):
    assert read({"gene": GENES, **SAMPLES, "t3": [np.nan] * 4}).values["t3"].isna().all()


@pytest.mark.parametrize("name", ["id", "EntrezID", "Chick"])
def test_ids_may_all_be_numbers(read, name):
    values = read({name: NUMBERS, **SAMPLES}).values
    assert list(values.index) == ["40", "10", "30", "20"]
    assert values.to_dict("list") == SAMPLES


def test_table_without_ids_keeps_its_first_sample(read):
    values = read(SAMPLES).values
    assert list(values.index) == ["0", "1", "2", "3"]
    assert values.to_dict("list") == SAMPLES


def test_listed_samples_are_data_and_other_numbers_are_reported(read):
    columns = {"gene": GENES, "start": NUMBERS, "t1": NUMBERS, "batch7": NUMBERS}
    with pytest.warns(DataWarning, match="not listed among the samples: 'batch7'"):
        table = read(columns, samples=["t1", "start"])
    assert list(table.values) == ["start", "t1"]
    with pytest.raises(InputError, match="column 'note': 'a' is not a number"):
        read({"gene": GENES, "note": GENES, "t1": NUMBERS}, samples=["note", "t1"])


def test_sample_forgotten_by_the_sheet_stays_to_be_reported(read):
    assert list(read({"gene": GENES, **SAMPLES}, samples=["t0", "t1"]).values) == ["t0", "t1", "t2"]


@pytest.mark.parametrize("bad", ["oops", np.inf])
def test_bad_cell_is_named(read, bad):
    with pytest.raises(InputError, match=rf"\(id 'c'\), column 't3': '{bad}'"):
        read({"gene": GENES, **SAMPLES, "t3": [1, 2, bad, 4]})


def test_dataframe_of_any_dtypes_is_read_and_left_unchanged():
    frame = pd.DataFrame(
        {
            0: pd.array([1, None], dtype="Int64"),
            0.5: ["1,5", "NA"],
            2: pd.Categorical([3, 4]),
            3: np.array([0.5, 1], dtype=np.float32),
        },
        index=[2**60 + 1, 7],
    )
    before = frame.copy()
    values = read_table(frame).values
    assert list(values.index) == [str(2**60 + 1), "7"]
    assert list(values.columns) == ["0", "0.5", "2", "3"]
    np.testing.assert_array_equal(values, [[1, 1.5, 3, 0.5], [np.nan, np.nan, 4, 1]])
    pd.testing.assert_frame_equal(frame, before)


def test_levels_of_column_names_are_joined():
    frame = pd.DataFrame([[1.0, 2.0]], columns=pd.MultiIndex.from_product([["wt"], [0, 5]]), index=["a"])
    assert list(read_table(frame).values) == ["wt_0", "wt_5"]


@pytest.mark.parametrize("frame", [pd.DataFrame(), pd.DataFrame(columns=["t0"]), pd.DataFrame(index=GENES)])
def test_empty_dataframe_is_refused(frame):
    with pytest.raises(InputError, match=r"empty|no column"):
        read_table(frame)
