"""Tables as other tools write them."""

import numpy as np
import pandas as pd
import pytest

from vmlmm import DataWarning
from vmlmm._table import match_samples, read_records, read_table


@pytest.mark.parametrize(
    ("name", "shape", "id_column", "skipped"),
    [
        ("GSE51280_series_matrix.txt.gz", (123, 24), 0, {"comment": "!"}),
        ("test_p100.gct", (96, 96), 0, {"skiprows": [0, 1, *range(3, 22)]}),
        ("spellman.cdt", (97, 60), 1, {"skiprows": [1]}),
        ("mfuzz_yeast.table.txt", (2951, 17), 0, {"skiprows": [1]}),
        ("write_table.txt", (300, 18), 0, {}),
        ("featurecounts.txt", (300, 18), 0, {"skiprows": 1}),
    ],
)
def test_file_gives_what_pandas_reads_when_told_its_layout(public_data, name, shape, id_column, skipped):
    path = public_data / "files" / name
    expected = pd.read_csv(path, sep="\t", index_col=id_column, **skipped).iloc[:, -shape[1] :]
    values = read_table(path).values
    assert values.shape == shape
    assert list(values.index) == list(map(str, expected.index))
    assert list(values.columns) == list(expected.columns.str.strip())
    np.testing.assert_allclose(values, expected, rtol=1e-12)


def test_featurecounts_paths_match_their_sheet(public_data):
    sheet = read_records(public_data / "fission" / "samples.csv")
    values = read_table(public_data / "files" / "featurecounts.txt", samples=sheet).values
    with pytest.warns(DataWarning, match="18 samples that the table lacks"):
        matched = match_samples(values.columns, sheet)
    assert all(f"_{time}_" in path for path, time in matched["time"].items())
