import pandas as pd

from vmlmm._files.outputs import tsv


def test_separators_inside_an_id_cannot_start_a_cell():
    text = tsv(pd.DataFrame({"id": ["a\t=1", "b\r=1", " =1"]}))
    assert text == 'id\n"a\t=1"\n"b\r=1"\n\' =1\n'


def test_tables_are_written_as_the_user_holds_them(fitted, tmp_path):
    result = fitted.with_patterns(2)
    result.clusters["symbol"] = result.clusters.index.str.upper()
    result.write(tmp_path, report=False)
    assert pd.read_csv(tmp_path / "clusters.tsv", sep="\t")["symbol"].tolist()[:2] == ["G0", "G1"]
