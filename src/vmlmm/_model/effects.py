"""The effects of covariates, with their uncertainty."""

import numpy as np

from vmlmm._inference.cohort.information import observed_covariance
from vmlmm._model.solution import Solution
from vmlmm._utils.arrays import Floats


def shared_effects(solution: Solution) -> tuple[Floats, Floats]:
    """The mean and covariance of γ, in the units of the data."""
    assert solution.cohort is not None
    p, scale = solution.components.mean.shape[1], solution.prior.y_scale
    return solution.cohort.parameters.gamma * scale, solution.cohort.covariance[0, p:, p:] * scale**2


def gating_covariance(solution: Solution) -> Floats:
    """That of δ's free rows, allowing for the uncertainty of the units' clusters."""
    if solution.cohort is not None or solution.U is None or solution.k == 1:
        return solution.delta_covariance
    q, U = solution.assignment.responsibilities[:, 1:], solution.U
    scores = (q[:, :, None] * U[:, None]).reshape(len(U), -1)
    lost, width = -scores.T @ scores, U.shape[1]
    for j in range(q.shape[1]):
        lost[j * width : (j + 1) * width, j * width : (j + 1) * width] += (U.T * q[:, j]) @ U
    return observed_covariance(np.asarray(np.linalg.inv(solution.delta_covariance), np.float64), lost)
