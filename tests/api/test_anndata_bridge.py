import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import vmlmm
from vmlmm import InputError

anndata = pytest.importorskip("anndata")


@pytest.fixture
def adata(counts):
    obs = counts.sheet.set_index("sample").rename_axis(None).astype({"condition": "category"})
    var = pd.DataFrame({"family": np.array(list("abc"))[counts.labels]}, index=list(counts.table.index))
    return anndata.AnnData(sparse.csr_matrix(counts.table.to_numpy(np.float32).T), obs=obs, var=var)


def test_results_match_the_tables_and_survive_h5ad(adata, counts, tmp_path):
    vmlmm.cluster_anndata(adata, time="time", condition="condition", counts=True, top=90)
    expected = vmlmm.cluster(counts.table, samples=counts.sheet, counts=True, top=90)
    adata.write_h5ad(tmp_path / "clustered.h5ad")
    back = anndata.read_h5ad(tmp_path / "clustered.h5ad")
    assert back.var["vmlmm"].cat.codes.tolist() == expected.clusters["cluster"].fillna(-1).tolist()
    assert back.var["vmlmm_note"].tolist() == expected.clusters["note"].tolist()
    np.testing.assert_array_equal(back.varm["vmlmm_probabilities"], expected.probabilities)
    np.testing.assert_array_equal(back.uns["vmlmm"]["curves"]["mean"], expected.curves["mean"])
    assert json.loads(back.uns["vmlmm"]["summary"])["n_clustered"] == 90


def test_layer_mask_key_and_copy_work_as_in_scanpy(adata):
    adata.layers["raw"], adata.X = adata.X.toarray(), None
    adata.var["chosen"] = np.arange(300) < 60
    options = {"counts": True, "gating": "family", "n_components": 3}
    copy = vmlmm.cluster_anndata(
        adata, layer="raw", mask_var="chosen", key_added="shape", copy=True, **options
    )
    assert "shape" not in adata.var
    assert copy.var["shape"].notna().tolist() == adata.var["chosen"].tolist()
    assert set(copy.var["shape_note"].iloc[60:]) == {"not in mask_var"}


@pytest.mark.parametrize("option", [{"layer": "nope"}, {"mask_var": "nope"}, {"time": "nope"}])
def test_a_wrong_name_is_reported(adata, option):
    with pytest.raises(InputError, match="'nope'"):
        vmlmm.cluster_anndata(adata, **option)
