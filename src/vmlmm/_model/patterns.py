"""A tree over the components, and its cuts into coarse patterns."""

import numpy as np

from vmlmm._utils.arrays import Floats, Ints

FLAT = 0.1  # curves with less than this share of the mean squared amplitude count as flat
SIZE_POWER = 0.75  # Ward's is 1, which cuts a large group in two before it sets a small one apart
EMPHASIS = 0.75  # each principal direction of the curves is weighted by its spread to this power
KEPT = 0.8  # the default patterns keep this share of the variation between components
MOST = 12


def shape_tree(curves: Floats, sizes: Floats) -> Floats:
    """Merge the groups whose mean curves are most alike in shape, small ones first. A SciPy linkage matrix.

    `curves` are measured from the overall mean of y. A merge of m and n units costs
    (mn/(m + n))^SIZE_POWER times the squared distance between the curves scaled to about unit length.
    """
    k = len(curves)
    sizes = sizes + 1e-9
    # The directions in which many units differ count for more than the quirks of one component.
    _, spread, directions = np.linalg.svd(curves * np.sqrt(sizes)[:, None], full_matrices=False)
    curves = curves @ directions.T * spread**EMPHASIS
    flat = FLAT * sizes @ (curves**2).sum(axis=1) / sizes.sum() + 1e-300
    names, leaves = np.arange(k), np.ones(k)
    cost = np.empty((k, k))

    def price(j: int) -> None:
        shapes = curves / np.sqrt((curves**2).sum(axis=1, keepdims=True) + flat)
        added = (sizes * sizes[j] / (sizes + sizes[j])) ** SIZE_POWER * ((shapes - shapes[j]) ** 2).sum(
            axis=1
        )
        cost[j] = cost[:, j] = np.where((names < 0) | (np.arange(k) == j), np.inf, added)

    for j in range(k):
        price(j)
    tree = np.empty((k - 1, 4))
    for step in range(k - 1):
        a, b = np.unravel_index(cost.argmin(), cost.shape)
        leaves[a] += leaves[b]
        tree[step] = *sorted(names[[a, b]]), np.sqrt(cost[a, b]), leaves[a]
        curves[a] = (sizes[a] * curves[a] + sizes[b] * curves[b]) / (sizes[a] + sizes[b])
        sizes[a] += sizes[b]
        names[a], names[b] = k + step, -1
        cost[b] = cost[:, b] = np.inf
        price(int(a))
    tree[:, 2] = np.maximum.accumulate(tree[:, 2])  # a merged group can come closer to a third
    return tree


def cut(tree: Floats, sizes: Floats, n: int) -> Ints:
    """The pattern of each component, among n that are numbered by size."""
    k = len(sizes)
    group = np.arange(k)
    for step, (a, b) in enumerate(tree[: k - n, :2]):
        group[(group == a) | (group == b)] = k + step
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    return np.argsort(np.lexsort((first, -np.bincount(group, sizes))))[group].astype(np.int64)


def default_count(tree: Floats, curves: Floats, sizes: Floats) -> int:
    """The fewest patterns that keep 80% of the variation between the components' curves, and at most 12."""
    curves = curves - sizes @ curves / sizes.sum()
    total, most = sizes @ (curves**2).sum(axis=1), min(MOST, len(sizes))
    for n in range(2, most):
        members = (cut(tree, sizes, n) == np.arange(n)[:, None]) * (sizes + 1e-9)
        if ((members @ curves) ** 2).sum(axis=1) @ (1 / members.sum(axis=1)) >= KEPT * total:
            return n
    return most
