"""The kernels that start a search, against plain NumPy."""

from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from vmlmm._inference.kmeans import kmeans, nearest
from vmlmm._kernels import sweeps


@pytest.mark.parametrize(("k", "width"), [(1, 1), (11, 5), (70, 8)])
def test_each_point_gets_the_first_of_its_nearest_centres(k, width):
    rng = np.random.default_rng(k)
    points, centres = rng.normal(size=(1100, width)), np.tile(rng.normal(size=(k, width)), (2, 1))
    np.testing.assert_array_equal(nearest(points, centres, 2), cdist(points, centres).argmin(axis=1))


@pytest.mark.parametrize(("n", "k"), [(1, 1), (13, 6), (301, 40)])
def test_each_seed_is_the_best_of_four_points_drawn_by_their_distance(n, k):
    rng = np.random.default_rng(n)
    points, weights, lots = rng.normal(size=(n, 6)), rng.uniform(0.1, 3, n), rng.random((k, 4))
    distances, wanted = (points**2).sum(axis=1), []
    found = sweeps.seed_centres(points, weights, distances, distances, lots)
    for lot in lots:
        odds = np.cumsum(weights * distances)
        drawn = odds.searchsorted(lot * odds[-1])
        after = np.minimum(cdist(points[drawn], points, "sqeuclidean"), distances if wanted else np.inf)
        best = (after @ weights).argmin()
        distances, wanted = after[best], [*wanted, drawn[best]]
    assert found.tolist() == wanted


def test_thread_count_does_not_change_the_best_of_several_starts():
    points = np.random.default_rng(0).normal(size=(500, 3))
    one, three = (kmeans(points, np.ones(500), 7, np.random.default_rng(1), 6, 10, n) for n in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (2, 1), (24, 1), (24, 5), (24, 17)])
def test_spheres_are_merged_in_the_order_of_the_likelihood_that_they_lose(n, k):
    rng = np.random.default_rng(n + k)
    means, variances, counts = rng.normal(size=(n, 3)), rng.uniform(0.1, 2, n), rng.uniform(0.5, 50, n)

    def loss(group):
        total = counts[group].sum()
        squares = ((means[group] - counts[group] @ means[group] / total) ** 2).sum(axis=1)
        return total * (
            2.5 * np.log(counts[group] @ (variances[group] + squares / 5) / total) - np.log(total)
        )

    groups = [[j] for j in range(n)]
    while len(groups) > k:
        a, b = min(combinations(groups, 2), key=lambda two: loss(two[0] + two[1]) - sum(map(loss, two)))
        a += groups.pop(groups.index(b))
    leaders = sweeps.merge_spheres(means, variances, counts, 5, k)
    assert [np.flatnonzero(leaders == group[0]).tolist() for group in groups] == [sorted(g) for g in groups]
