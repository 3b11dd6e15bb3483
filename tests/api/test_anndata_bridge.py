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


def rising(**obs):
    """Thirty genes that rise over four observations."""
    values = np.arange(4.0)[:, None] + np.random.default_rng(0).normal(0, 0.01, (4, 30))
    return anndata.AnnData(values, obs=pd.DataFrame({"time": [0, 1, 2, 3]} | obs, index=list("0123")))


def curve(adata, **options):
    return vmlmm.cluster_anndata(adata, n_components=1, **options).curves["mean"].round().tolist()


def test_obs_pairs_by_position_and_every_variable_is_a_unit():
    adata = rising(sample=[3, 2, 1, 0])
    adata.var_names = ["time", *map(str, range(27)), "__no_feature", "Total"]
    assert curve(adata) == [0, 1, 2, 3]
    assert adata.var["vmlmm"].notna().all()


def test_ordered_categories_give_the_order_of_the_points():
    stages = pd.Categorical(
        ["pupa", "egg", "adult", "larva"], ["egg", "larva", "pupa", "adult"], ordered=True
    )
    assert curve(rising(time=stages)) == [1, 3, 0, 2]


def test_masked_cells_are_missing():
    adata = rising()
    adata.X[0, :10] = 500
    adata.X = np.ma.masked_greater(adata.X, 100)
    assert len(vmlmm.cluster_anndata(adata, n_components=1).observations) == 110


def test_raw_is_used_on_request_for_the_genes_that_remain():
    adata = rising()
    adata.X[:, :10] *= 5
    adata.raw = adata.copy()
    adata = adata[:, 10:].copy()
    adata.X = -adata.X
    assert (curve(adata), curve(adata, use_raw=True)) == ([0, -1, -2, -3], [0, 1, 2, 3])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_a_backed_view_is_clustered_as_a_copy_or_refused_before_the_fit(tmp_path, form):
    adata = rising()
    adata.X = form(adata.X)
    adata.write_h5ad(tmp_path / "data.h5ad")
    backed = anndata.read_h5ad(tmp_path / "data.h5ad", backed="r")
    assert curve(backed) == [0, 1, 2, 3]
    view = backed[[0, 2, 3], 5:]
    with pytest.raises(InputError, match="copy=True"):
        vmlmm.cluster_anndata(view)
    copy = vmlmm.cluster_anndata(view, copy=True, n_components=1)
    assert copy.uns["vmlmm"]["curves"]["mean"].round().tolist() == [0, 2, 3]
    assert copy.var["vmlmm"].notna().sum() == 25
