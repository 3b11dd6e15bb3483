"""k-means on weighted points, for starts and anchors. SciPy's has no weights, and restarts too slowly."""

import numpy as np

from vmlmm._utils.arrays import Floats, Ints


def nearest(points: Floats, centres: Floats) -> Ints:
    return np.asarray((points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1))


def group_means(points: Floats, labels: Ints, weights: Floats, k: int) -> tuple[Floats, Floats]:
    """Each group's mean, which is zero for an empty one, and its weight."""
    cells = (labels[:, None] * points.shape[1] + np.arange(points.shape[1])).ravel()
    sums = np.bincount(cells, (points * weights[:, None]).ravel(), k * points.shape[1]).reshape(k, -1)
    sizes = np.bincount(labels, weights, k).astype(np.float64)
    return sums / np.maximum(sizes, 1e-300)[:, None], sizes


def lloyd(points: Floats, weights: Floats, centres: Floats, steps: int) -> tuple[Floats, float]:
    """Better centres, less any that end empty, and the sum of squares that they explain."""
    explained = -np.inf
    for _ in range(steps):
        centres, sizes = group_means(points, nearest(points, centres), weights, len(centres))
        before, explained = explained, float(sizes @ (centres**2).sum(axis=1))
        centres = centres[sizes > 0]
        if explained - before <= 1e-5 * explained:
            break
    return centres, explained


def spread_out(points: Floats, weights: Floats, k: int, rng: np.random.Generator) -> Floats:
    """The starts of greedy k-means++: each is the best of a few drawn by their distance from the others."""
    lengths, chosen = (points**2).sum(axis=1), []
    distances = ((points - weights @ points / weights.sum()) ** 2).sum(axis=1)
    for number in range(k):
        odds = np.cumsum(weights * distances)
        drawn = np.searchsorted(odds, rng.random(4) * odds[-1]).clip(max=len(odds) - 1)
        after = np.maximum(lengths[drawn, None] - 2 * points[drawn] @ points.T + lengths, 0)
        after = np.minimum(after, distances) if number else after
        best = int((after @ weights).argmin())
        chosen.append(drawn[best])
        distances = after[best]
    return points[chosen]


def kmeans(
    points: Floats, weights: Floats, k: int, rng: np.random.Generator, starts: int, steps: int
) -> Floats:
    """The best centres from several starts. There may be fewer than k."""
    found = (lloyd(points, weights, spread_out(points, weights, k, rng), steps) for _ in range(starts))
    return max(found, key=lambda pair: pair[1])[0]


def regroup(points: Floats, weights: Floats, labels: Ints, k: int) -> Ints:
    """Hartigan's method: move single points while that lowers the sum of squares. For few, heavy points."""
    labels, rows = labels.copy(), np.arange(len(points))
    for _ in range(10 * len(points)):
        centres, sizes = group_means(points, labels, weights, k)
        distances = ((points[:, None] - centres) ** 2).sum(axis=2) * weights[:, None]
        left = sizes[labels] - weights
        saved = np.where(
            left > 1e-6 * weights, distances[rows, labels] * sizes[labels] / np.maximum(left, 1e-300), 0
        )
        gain = saved[:, None] - distances * sizes / (sizes + weights[:, None])
        gain[rows, labels] = 0
        point, group = np.unravel_index(gain.argmax(), gain.shape)
        if gain[point, group] <= 1e-12 * saved.sum():
            break
        labels[point] = group
    return labels
