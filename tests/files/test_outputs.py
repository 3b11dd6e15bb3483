import errno
import itertools
import os

import pandas as pd
import pytest

from vmlmm._files.outputs import tsv


def test_separators_inside_an_id_cannot_start_a_cell():
    text = tsv(pd.DataFrame({"id": ["a\t=1", "b\r=1", " =1"]}))
    assert text == 'id\n"a\t=1"\n"b\r=1"\n\' =1\n'


def test_tables_are_written_as_the_user_holds_them(fitted, tmp_path):
    result = fitted.with_patterns(2)
    result.clusters["symbol"] = result.clusters.index.str.upper()
    result.write(tmp_path, report=False)
    assert pd.read_csv(tmp_path / "clusters.tsv", sep="\t")["symbol"].tolist()[:2] == ["G0", "G1"]


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
def test_overwriting_keeps_each_files_permissions(fitted, tmp_path):
    fitted.write(tmp_path, report=False)
    modes = dict(zip(tmp_path.iterdir(), itertools.cycle([0o600, 0o664])))
    for path, mode in modes.items():
        path.chmod(mode)
    fitted.write(tmp_path, report=False, overwrite=True)
    fitted.model.save(tmp_path / "model.npz")
    assert {path: path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == modes


def test_a_failure_of_the_last_fsync_replaces_no_file(fitted, tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(os, "fsync", calls.append)
    fitted.write(tmp_path, report=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def fsync(descriptor):
        calls.pop()
        if not calls:
            raise OSError(errno.EIO, "late")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="late"):
        fitted.with_patterns(1).write(tmp_path, report=False, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
