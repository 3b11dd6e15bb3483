import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import vmlmm
from vmlmm import plot


def test_each_cluster_gets_a_panel_with_its_mean_in_each_condition(fitted):
    figure = plot.curves(fitted, figure=Figure())
    assert len(figure.axes) == 3
    for axes in figure.axes:
        number = int(axes.get_title("left").split()[1])
        expected = fitted.curves.query(f"cluster == {number}")["mean"]
        np.testing.assert_allclose(np.concatenate([line.get_ydata() for line in axes.lines]), expected)
    assert len(plot.curves(fitted, patterns=True, figure=Figure()).axes) == 2


def test_the_heat_map_holds_each_unit_beside_its_cluster(fitted, experiment):
    shown = plot.heatmap(fitted, figure=Figure()).axes[1].images[0].get_array()
    rows = [np.flatnonzero((experiment.table.to_numpy() == row).all(axis=1)).item() for row in shown]
    assert sorted(rows) == list(range(90))
    assert np.count_nonzero(np.diff(experiment.labels[rows])) == 2


def test_the_gating_picture_shows_the_fitted_probabilities(experiment):
    covariates = pd.DataFrame({"family": np.array(list("abc"))[experiment.labels]}, experiment.table.index)
    result = vmlmm.cluster(experiment.table, samples=experiment.sheet, covariates=covariates)
    shown = plot.gating(result, figure=Figure()).axes[0].images[0].get_array()
    np.testing.assert_allclose(shown.T, result.model.gating_probabilities_[:3], atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("draw", [plot.curves, plot.heatmap, plot.tree, plot.evidence, plot.gating])
def test_pictures_are_drawn_for_one_cluster_and_for_a_single_new_gene(draw, fitted, experiment):
    one = vmlmm.cluster(experiment.table.iloc[:, :4], n_components=1)
    for result in (one, vmlmm.predict(fitted, experiment.table.iloc[:1])):
        figure = draw(result, figure=Figure())
        figure.savefig(io.BytesIO(), dpi=30)
        assert figure.axes[-1].has_data() or figure.axes[1].images
