import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score as ari

from vmlmm import MLMM, simulate
from vmlmm._model.patterns import cut, find_patterns
from vmlmm._model.shapes import Shapes


def patterns_of(curves, sizes, units=None):
    """Of components that are sure of their units, with an error variance of one."""
    shapes = Shapes(curves, np.ones(len(curves)), curves[:0] if units is None else units)
    tree, n = find_patterns(shapes, sizes, np.diag(sizes))
    return n, lambda count=n: cut(tree, sizes, count)


@pytest.mark.parametrize("n_shapes", [2, 5, 12, 16])
def test_the_default_is_the_number_of_distinct_shapes(n_shapes):
    rng = np.random.default_rng(0)
    shape = np.arange(2 * n_shapes) % n_shapes
    curves = rng.normal(size=(n_shapes, 20))[shape] * rng.uniform(0.7, 1.3, (len(shape), 1))
    n, patterns = patterns_of(curves, rng.uniform(100, 300, len(shape)))
    assert (n, ari(shape, patterns())) == (n_shapes, 1)


def test_a_continuum_gets_few_patterns_and_its_flat_components_their_own():
    angle = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    curves = np.vstack([np.column_stack([np.cos(angle), np.sin(angle)]), [[0.02, 0], [0, -0.03]]])
    n, patterns = patterns_of(curves, np.full(42, 50.0))
    assert 4 <= n <= 7
    assert np.flatnonzero(patterns() == patterns()[-1]).tolist() == [40, 41]


def test_twelve_patterns_follow_the_units_and_not_the_components():
    rng = np.random.default_rng(0)
    units = 3 * rng.normal(size=(12, 6))[np.arange(3000) % 12] + rng.normal(size=(3000, 6))
    found = []
    for _ in range(2):
        centres = units[rng.choice(3000, 100, replace=False)]
        labels = ((units[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)
        curves = np.array([units[labels == j].mean(axis=0) for j in range(100)])
        sizes = np.bincount(labels).astype(float)
        tree, _ = find_patterns(Shapes(curves, np.ones(100), units), sizes, np.ones((100, 100)))
        found.append(cut(tree, sizes, 12)[labels])
    assert ari(*found) > 0.9


@pytest.mark.parametrize("covariance", ["auto", "fixed"])
def test_flat_genes_do_not_join_rising_ones_whatever_their_levels(covariance):
    rng, u = np.random.default_rng(0), np.linspace(0, 1, 8)
    truth = np.repeat(range(3), [200, 60, 60])
    Y = np.array([0 * u, 2 * u, -2 * u])[truth] + rng.uniform(4, 14, (320, 1)) + rng.normal(0, 0.2, (320, 8))
    assert ari(truth, MLMM(covariance=covariance, random_state=0).fit(Y).pattern_labels()) > 0.97


def test_flat_genes_are_a_pattern_after_z_scoring():
    rng, u = np.random.default_rng(0), np.repeat(np.linspace(0, 1, 6), 3)
    truth = np.repeat(range(3), [300, 100, 100])
    Y = stats.zscore(np.array([0 * u, 3 * u, -3 * u])[truth] + rng.normal(0, 0.3, (500, 18)), axis=1)
    assert ari(truth, MLMM(random_state=0).fit(Y).pattern_labels()) > 0.95


@pytest.mark.parametrize("covariance", ["auto", "fixed"])
@pytest.mark.parametrize("cells", [slice(None), slice(9)], ids=["a row", "half a row"])
def test_a_missing_value_code_does_not_collapse_the_patterns(covariance, cells):
    sim = simulate.paper_study(random_state=0)
    sim.Y[0, cells] = -9999
    model = MLMM(covariance=covariance, random_state=0).fit(sim.Y)
    assert ari(sim.labels[1:], model.pattern_labels()[1:]) > 0.7
