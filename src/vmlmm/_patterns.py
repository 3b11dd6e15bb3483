"""A tree over the components, and its cuts into coarse patterns."""

import numpy as np

from vmlmm._arrays import Floats, Ints

KEPT = 0.9  # the default patterns keep this share of the variation between components
MOST = 12


def ward_tree(points: Floats, sizes: Floats) -> Floats:
    """Ward's merges of weighted points, as a SciPy linkage matrix. SciPy's own takes no weights.

    A merge that adds s to the weighted sum of squares has height √(2s).
    """
    k = len(points)
    points, sizes = points.copy(), sizes + 1e-9
    names, leaves = np.arange(k), np.ones(k)
    cost = np.empty((k, k))

    def price(j: int) -> None:
        added = sizes * sizes[j] / (sizes + sizes[j]) * ((points - points[j]) ** 2).sum(axis=1)
        cost[j] = cost[:, j] = np.where((names < 0) | (np.arange(k) == j), np.inf, added)

    for j in range(k):
        price(j)
    tree = np.empty((k - 1, 4))
    for step in range(k - 1):
        a, b = np.unravel_index(cost.argmin(), cost.shape)
        leaves[a] += leaves[b]
        tree[step] = *sorted(names[[a, b]]), np.sqrt(2 * cost[a, b]), leaves[a]
        points[a] = (sizes[a] * points[a] + sizes[b] * points[b]) / (sizes[a] + sizes[b])
        sizes[a] += sizes[b]
        names[a], names[b] = k + step, -1
        cost[b] = cost[:, b] = np.inf
        price(int(a))
    return tree


def cut(tree: Floats, sizes: Floats, n: int) -> Ints:
    """The pattern of each component, among n that are numbered by size."""
    k = len(sizes)
    group = np.arange(k)
    for step, (a, b) in enumerate(tree[: k - n, :2]):
        group[(group == a) | (group == b)] = k + step
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    return np.argsort(np.lexsort((first, -np.bincount(group, sizes))))[group].astype(np.int64)


def default_count(tree: Floats) -> int:
    """The fewest patterns that keep 90% of the variation between the components' curves, and at most 12."""
    if len(tree) == 0:
        return 1
    kept = np.cumsum(tree[::-1, 2] ** 2)
    return min(MOST, int(np.searchsorted(kept, KEPT * kept[-1])) + 2)
