"""Ways to divide a component's units in two, as starts for a split."""

import numpy as np

from vmlmm._inference.runs import PartialScope
from vmlmm._kernels.requests import Keep
from vmlmm._utils.arrays import Bools, Floats

N_DIRECTIONS = 3


def random_halves(scope: PartialScope, count: int, rng: np.random.Generator) -> Bools:
    """The paper's starts: (units, count), True for the second child."""
    return rng.random((scope.size, count)) < 0.5


def informed_halves(scope: PartialScope, rng: np.random.Generator, *, few: bool) -> Bools:
    """Eight starts, or four if `few`: by where each unit would pull the mean, and how badly it fits."""
    sweeper, mass = scope.sweeper, scope.mass
    job = scope.inspect(Keep(gradients=True))
    misfit = scope.excess(job.report.distance)
    # In the metric of θ's posterior covariance noise is alike in all directions, whatever the design's units.
    root = _root(sweeper.unpack(scope.mixture.parameters).covariance[0])
    pull = job.gradients @ (sweeper.structure.basis @ root)
    weight = mass * job.report.weight
    scaled = pull * (weight / np.sqrt(mass))[:, None]
    directions = np.linalg.eigh(scaled.T @ scaled)[1][:, : -N_DIRECTIONS - 1 : -1]
    along = pull @ directions
    poor = misfit > mass @ misfit / mass.sum()
    # Those nearer to one member than to the mean: the worst member, then others by their distance.
    length = np.einsum("ij,ij->i", pull, pull)
    worst = (mass * length).argmax()
    if few:
        return np.column_stack(
            [along[:, [0, min(1, along.shape[1] - 1)]] > 0, poor, pull @ pull[worst] > length[worst] / 3]
        )
    along *= np.where((mass @ (along * along * along)) < 0, -1.0, 1.0)  # the long tail is positive
    halves = [*(along.T > 0), along[:, 0] > np.sqrt(mass @ along[:, 0] ** 2 / mass.sum()), poor]
    odds = np.cumsum(mass * length)
    chosen = np.searchsorted(odds, rng.random(7 - len(halves)) * odds[-1]).clip(max=len(odds) - 1)
    chosen = np.append(worst, chosen)
    return np.column_stack([*halves, pull @ pull[chosen].T > length[chosen] / 3])


def _root(covariance: Floats) -> Floats:
    covariance.flat[:: len(covariance) + 1] *= 1 + 1e-9
    return np.asarray(np.linalg.cholesky(covariance), np.float64)
