"""Each unit's posterior, in the order of the data."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vmlmm._inference.gating import probabilities
from vmlmm._inference.sweeper import Mixture, Sweeper, kept
from vmlmm._kernels import TAU_A, sweeps
from vmlmm._kernels.requests import Keep, Stop
from vmlmm._model.solution import Assignment
from vmlmm._utils.arrays import Floats, Ints

SETTLE = 60  # updates of q(a) and q(z) in turn, for the paper's families
EVERYTHING = Keep(responsibilities=True, report=True)

Reader = Callable[[slice, sweeps.Job], Assignment]


def unobserved_gating(sweeper: Sweeper, mixture: Mixture, U: Floats | None) -> Floats:
    """The responsibilities of the units that have no observations."""
    empty = sweeper.units.empty
    return probabilities(
        U[empty] if U is not None and sweeper.gated else None, mixture.delta, int(empty.sum())
    )


def assign(
    sweeper: Sweeper, mixture: Mixture, U: Floats | None, q: Floats | None = None, order: Ints | None = None
) -> Assignment:
    """Under a fixed covariance, with components in this `order`. The paper's families keep a given `q`."""
    components, s1 = sweeper.unpack(mixture.parameters), sweeper.structure.rows.W.shape[1]
    centred, gating = sweeper.family.same_as_X, unobserved_gating(sweeper, mixture, U)
    unseen = gating @ (components.scale / components.shape)[:, [TAU_A] * s1]

    def read(rows: slice, job: sweeps.Job) -> Assignment:
        report, mean = job.report, components.mean
        effects = report.effects
        if centred:  # the kernels hold the effects plus their centre
            effects -= kept(job) @ (mean[:, :s1] + (mean[:, s1:] if "V" in centred else 0))
        weights = report.weight if np.isfinite(mixture.df) else np.ones(len(effects))
        return Assignment(kept(job), weights, effects, report.effect_variances)

    if sweeper.family.collapsed:
        return assign_in_blocks(sweeper, mixture, read, gating, unseen, order)
    if q is None:
        job = sweeper.once(mixture, EVERYTHING, q=sweeper.responsibilities(mixture), stop=Stop(SETTLE))
    else:
        job = sweeper.once(mixture, EVERYTHING, q=q)
    out = _with_unobserved(sweeper, gating, unseen, order)
    _put(out, sweeper.units.order, read(slice(None), job), order)
    return out


def assign_in_blocks(
    sweeper: Sweeper, mixture: Mixture, read: Reader, gating: Floats, unseen: Floats, order: Ints | None
) -> Assignment:
    """What `read` makes of each block. Unobserved units get `gating`, and the variances `unseen`."""
    out = _with_unobserved(sweeper, gating, unseen, order)
    sweeper.in_blocks(
        mixture, EVERYTHING, lambda rows, job: _put(out, sweeper.units.order[rows], read(rows, job), order)
    )
    return out


def _with_unobserved(sweeper: Sweeper, gating: Floats, unseen: Floats, order: Ints | None) -> Assignment:
    empty = sweeper.units.empty
    nobody = Assignment(gating, np.ones(len(gating)), np.zeros_like(unseen), unseen)
    out = Assignment(*(np.empty((len(empty), *part.shape[1:])) for part in vars(nobody).values()))
    _put(out, np.flatnonzero(empty), nobody, order)
    return out


def _put(out: Assignment, units: Ints, found: Assignment, order: Ints | None) -> None:
    if order is not None:
        found = replace(found, responsibilities=found.responsibilities.take(order, axis=1))
    for whole, part in zip(vars(out).values(), vars(found).values(), strict=True):
        whole[units] = part
