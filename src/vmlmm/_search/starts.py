"""Ways to divide a component's units in two, as starts for a split."""

import numpy as np

from vmlmm._arrays import Bools, Floats
from vmlmm._inference.runs import Scope, part_of

N_DIRECTIONS = 3


def random_halves(scope: Scope, count: int, rng: np.random.Generator) -> Bools:
    """The paper's starts: (units, count), True for the second child."""
    return rng.random((scope.size, count)) < 0.5


def informed_halves(scope: Scope, rng: np.random.Generator) -> Bools:
    """Eight starts, from where each unit would pull the component's mean and from how badly it fits."""
    sweeper, mass = scope.sweeper, scope.mass
    assert sweeper is not None
    assert scope.base is not None
    assert mass is not None
    parent = part_of(scope.base.mixture, scope.active)
    job = sweeper.integrated(parent, index=scope.index, gradients=True, n_threads=1)
    sizes = sweeper.units.sizes[sweeper.units.pattern[scope.index]]
    misfit = (job.report[:, 1] - sizes) / np.sqrt(sizes + 1)
    # In the metric of θ's posterior covariance noise is alike in all directions, whatever the design's units.
    root = _root(sweeper.unpack(parent.parameters).covariance[0])
    pull = job.gradients @ (sweeper.layout.basis @ root)
    weight = mass * job.report[:, 2]
    scaled = pull * (weight / np.sqrt(mass))[:, None]
    directions = np.linalg.eigh(scaled.T @ scaled)[1][:, : -N_DIRECTIONS - 1 : -1]
    along = pull @ directions
    along *= np.where((mass @ (along * along * along)) < 0, -1.0, 1.0)  # the long tail is positive
    halves = [along[:, d] > 0 for d in range(along.shape[1])]
    halves.append(along[:, 0] > np.sqrt(mass @ along[:, 0] ** 2 / mass.sum()))
    halves.append(misfit > mass @ misfit / mass.sum())
    # Those nearer to one member than to the mean: the worst member, then others by their distance.
    length = np.einsum("ij,ij->i", pull, pull)
    odds = np.cumsum(mass * length)
    chosen = np.searchsorted(odds, rng.random(7 - len(halves)) * odds[-1]).clip(max=len(odds) - 1)
    chosen = np.append((mass * length).argmax(), chosen)
    return np.column_stack([*halves, pull @ pull[chosen].T > length[chosen] / 3])


def _root(covariance: Floats) -> Floats:
    covariance.flat[:: len(covariance) + 1] *= 1 + 1e-9
    return np.asarray(np.linalg.cholesky(covariance), np.float64)
