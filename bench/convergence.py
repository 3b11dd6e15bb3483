"""Section 6 of the paper: with the variances known, the rate of convergence is a spectral radius."""

import warnings

import numpy as np

from vmlmm import MLMM, ConvergenceWarning, Data, Priors

# Under a flat prior on β, the uncentred algorithm would land on the answer to this balanced design at once.
N_UNITS, VARIANCE_A, VARIANCE_B, ERROR_VARIANCE, BETA_VARIANCE = 6, 1.0, 1.0, 1.0, 10.0
X = np.column_stack([np.ones(5), np.linspace(-1, 2, 5)])


def predicted_rate(algorithm):
    """ρ(B_aug + (I − B_aug) B_EM) for one cluster with X = W = V, and θ = (b or ν, β)."""
    p, n = X.shape[1], N_UNITS
    # The joint precision of (b, β, a_1 … a_n), then of the algorithm's own parameters.
    design = np.hstack([np.tile(X, (n, 2)), np.kron(np.eye(n), X)])
    prior = np.repeat([1 / VARIANCE_B, 1 / BETA_VARIANCE, 1 / VARIANCE_A], [p, p, n * p])
    change = np.eye(n + 2)
    if algorithm == "partially_centered":
        change[2:, 1] = -1  # a = η − β
    if algorithm == "fully_centered":
        change[0, 1] = change[2:, 0] = -1  # b = ν − β and a = ρ − ν
    change, width = np.kron(change, np.eye(p)), 2 * p
    H = change.T @ (design.T @ design / ERROR_VARIANCE + np.diag(prior)) @ change
    H11, H12, H22 = H[:width, :width], H[:width, width:], H[width:, width:]
    em = np.linalg.solve(H11, H12 @ np.linalg.solve(H22, H12.T))
    lower = H11 * np.kron(np.tril(np.ones((2, 2))), np.ones((p, p)))
    augmented = np.linalg.solve(lower, lower - H11)
    return np.abs(np.linalg.eigvals(augmented + (np.eye(width) - augmented) @ em)).max()


def observed_rate(algorithm):
    """The ratio of successive steps of β, late in a run whose variances are pinned by their priors."""
    sure = 1e14
    priors = Priors(
        beta_variance=BETA_VARIANCE,
        shape_a=sure,
        scale_a=sure * VARIANCE_A,
        shape_b=sure,
        scale_b=sure * VARIANCE_B,
        shape_error=sure,
        scale_error=sure * ERROR_VARIANCE,
    )
    Y = 3 + np.random.default_rng(0).normal(size=(N_UNITS, len(X)))
    data = Data.from_matrix(Y, X=X, W=X, V=X)

    def step(sweeps):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fits = [
                MLMM(algorithm=algorithm, priors=priors, max_iter=count, tol=0).fit(
                    data, init=np.ones((N_UNITS, 1))
                )
                for count in (sweeps, sweeps + 1)
            ]
        return np.linalg.norm(fits[1].posterior_.beta_mean - fits[0].posterior_.beta_mean)

    sweeps = 8
    while step(2 * sweeps) > 1e-9:  # as late as rounding allows
        sweeps *= 2
    return step(sweeps + 1) / step(sweeps)
