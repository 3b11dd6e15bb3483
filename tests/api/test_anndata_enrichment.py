import pytest

import vmlmm

anndata = pytest.importorskip("anndata")


def test_enrichment_and_core_members_survive_an_h5ad_file(experiment, tmp_path):
    table, sheet, labels = experiment
    adata = anndata.AnnData(table.T, obs=sheet.set_index("sample"))
    sets = {f"kind{j}": table.index[labels == j] for j in range(3)}
    result = vmlmm.cluster_anndata(adata, gene_sets=sets, stability=1)
    adata.write_h5ad(tmp_path / "clustered.h5ad")
    again = anndata.read_h5ad(tmp_path / "clustered.h5ad")
    assert again.uns["vmlmm"]["enrichment"]["p"].tolist() == result.enrichment["p"].tolist()
    assert again.var["vmlmm_core"].tolist() == result.clusters["core"].tolist()
    assert result.summary["stability"]["cluster_jaccard"] == [1, 1, 1]
