"""Simulated studies with known truth, and the classifier that knows it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import interpolate, linalg, special, stats

from vmlmm import Data, simulate
from vmlmm.simulate import _PAPER_CLUSTERS

PAPER = np.array(_PAPER_CLUSTERS)


@dataclass
class Study:
    """`features` is what a tool for plain matrices gets: replicates averaged, gaps filled, rows centred
    where genes have baselines."""

    data: Data | None
    labels: np.ndarray
    oracle: np.ndarray
    features: np.ndarray
    Y: np.ndarray | None = None  # the bare matrix of a study on a grid


def _oracle(sim, units, weights, variance_a, error_variance, df):
    """`units` yields each unit's (y, Z, W)."""
    theta, labels = np.hstack([sim.beta, sim.b]), []
    log_weights = np.broadcast_to(np.log(weights), (len(sim.labels), len(theta)))
    for (y, Z, W), prior in zip(units, log_weights, strict=True):
        values, vectors = np.linalg.eigh(W @ W.T)
        variances = np.outer(variance_a, values) + np.asarray(error_variance)[:, None]
        distance = (((y - theta @ Z.T) @ vectors) ** 2 / variances).sum(axis=1)
        fit = distance if df == np.inf else (df + len(y)) * np.log1p(distance / df)
        labels.append(np.argmax(prior - (np.log(variances).sum(axis=1) + fit) / 2))
    return np.array(labels)


def _on_grid(rng, labels, weights, X, W, V, beta, variances, *, df=np.inf, missing=0.0, U=None):
    a, b, error = (np.broadcast_to(variance, len(beta)) for variance in variances)
    sim = simulate.draw(
        labels, beta=beta, X=X, W=W, V=V, U=U, variance_a=a, variance_b=b, error_variance=error, df=df,
        missing=missing, random_state=rng,
    )  # fmt: skip
    Z = np.hstack([X, V])
    units = ((y[seen], Z[seen], W[seen]) for y, seen in zip(sim.Y, ~np.isnan(sim.Y), strict=True))
    return Study(sim.data, sim.labels, _oracle(sim, units, weights, a, error, df), _filled(sim.Y), sim.Y)


def _filled(Y):
    at = np.arange(Y.shape[1])
    return np.array([np.interp(at, at[seen], y[seen]) for y, seen in zip(Y, ~np.isnan(Y), strict=True)])


def paper(rng, *, baseline=None, covariate=False, **options):
    angle = 2 * np.pi * 7 * np.arange(18) / 53
    X, weights, U = np.column_stack([np.cos(angle), np.sin(angle)]), PAPER[:, 0] / 499, None
    labels = np.repeat(np.arange(12), PAPER[:, 0].astype(int))
    if covariate:
        U = np.column_stack([np.ones(499), rng.normal(size=499)])
        labels = weights = special.softmax(np.log(weights) + np.outer(U[:, 1], rng.normal(size=12)), axis=1)
    variances = (PAPER[:, 3] if baseline is None else baseline**2, PAPER[:, 4], PAPER[:, 5])
    study = _on_grid(
        rng, labels, weights, X, np.ones((18, 1)), np.eye(18), PAPER[:, 1:3], variances, U=U, **options
    )
    if baseline is not None:
        study.features -= study.features.mean(axis=1, keepdims=True)
    return study


def replicates(rng, **options):
    """Six clusters, 8 times, 3 replicates; each gene has an effect of its own at each time."""
    X, weights = np.repeat(np.eye(8), 3, axis=0), np.array([0.3, 0.2, 0.2, 0.12, 0.1, 0.08])
    beta, variances = (
        0.6 * rng.normal(size=(6, 8)),
        (rng.uniform(0.1, 0.25, 6), 0.005, rng.uniform(0.05, 0.15, 6)),
    )
    study = _on_grid(rng, np.tile(weights, (500, 1)), weights, X, X, np.eye(24), beta, variances, **options)
    study.features = study.features @ X / 3
    return study


def irregular_design(rng, n):
    """6 to 14 visits at random times, and a cubic spline of 7 terms."""
    indptr = np.r_[0, rng.integers(6, 15, n).cumsum()]
    times = rng.random(indptr[-1])
    knots = np.r_[[0] * 3, np.linspace(0, 1, 5), [1] * 3]
    return indptr, times, interpolate.BSpline.design_matrix(times, knots, 3).toarray()


def irregular(rng, spread=1.5):
    (indptr, times, X), weights = irregular_design(rng, 500), np.array([0.3, 0.2, 0.2, 0.12, 0.1, 0.08])
    W, a, error = np.ones((len(X), 1)), np.full(6, 0.3), rng.uniform(0.1, 0.25, 6)
    sim = simulate.draw(
        np.tile(weights, (500, 1)), beta=spread * rng.normal(size=(6, 7)), X=X, W=W, indptr=indptr,
        variance_a=a, error_variance=error, random_state=rng,
    )  # fmt: skip
    rows = [start + np.argsort(times[start:stop]) for start, stop in pairwise(indptr)]
    units = ((sim.data.y[r], X[r], W[r]) for r in rows)
    features = np.array([np.interp(np.linspace(0, 1, 10), times[r], sim.data.y[r]) for r in rows])
    features -= features.mean(axis=1, keepdims=True)
    return Study(sim.data, sim.labels, _oracle(sim, units, weights, a, error, np.inf), features)


STUDIES = {
    "the paper's": paper,
    "heavy tails": lambda rng: paper(rng, df=4.0),
    "replicates": replicates,
    "replicates, heavy tails": lambda rng: replicates(rng, df=4.0),
    "large baselines": lambda rng: paper(rng, baseline=3.0),
    "15% missing": lambda rng: paper(rng, missing=0.15),
    "irregular times": irregular,
    "covariate weights": lambda rng: paper(rng, covariate=True),
    "irregular times, overlapping": lambda rng: irregular(rng, spread=1.0),
}


def draws(name, count, first=0):
    return [
        STUDIES[name](np.random.default_rng([list(STUDIES).index(name.removesuffix(", overlapping")), draw]))
        for draw in range(first, first + count)
    ]


def correlated(rng, n, covariance, spread):
    """Five smooth curves at 16 times, with baselines, in noise that no design of ours expresses."""
    t, weights = np.linspace(0, 1, 16), np.array([0.3, 0.25, 0.2, 0.15, 0.1])
    curves = spread * rng.normal(size=(5, 6)) @ np.cos(np.pi * np.outer(np.arange(1, 7), t))
    labels, covariance = rng.choice(5, n, p=weights), covariance(rng) + 1.0
    Y = curves[labels] + rng.multivariate_normal(np.zeros(16), covariance, n, method="cholesky")
    scores = [stats.multivariate_normal(curve, covariance).logpdf(Y) for curve in curves]
    oracle = (np.log(weights) + np.transpose(scores)).argmax(axis=1)
    return Study(None, labels, oracle, Y - Y.mean(axis=1, keepdims=True), Y)


def ar1(rng):
    return 0.5 * linalg.toeplitz(0.8 ** np.arange(16))


def low_rank(rng):
    factors = 0.5 * rng.normal(size=(16, 3))
    return factors @ factors.T + 0.25 * np.eye(16)


def unequal(rng):
    return np.diag(rng.permutation(np.geomspace(0.05, 3, 16)))


NOISES = {"AR(1) noise": (ar1, 0.5), "low-rank noise": (low_rank, 0.35), "unequal samples": (unequal, 0.35)}


def correlated_draws(name, n, count):
    number = 100 + list(NOISES).index(name)
    return [correlated(np.random.default_rng([number, n, draw]), n, *NOISES[name]) for draw in range(count)]


def cohort(rng, n, *, gamma=0.0, odds=0.0, reach=0.0):
    """Four classes with correlated intercepts and slopes, at about 14 irregular visits each.

    Returns the long table, the classes, and those of the classifier that knows the parameters. `gamma` is the
    effect of `dose` on the value, `odds` that of `age` on the log odds of class 1; `reach` is the range ℓ.
    """
    sizes, age = rng.integers(10, 19, n), rng.normal(70, 5, n)
    logits = np.log([0.4, 0.3, 0.2, 0.1]) + np.outer(age - 70, [0, odds, 0, 0])
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    t = np.sort(np.where(np.arange(18) < sizes[:, None], rng.uniform(0, 10, (n, 18)), np.inf), axis=1)
    seen, t = np.isfinite(t), np.where(np.isfinite(t), t, 100.0 + np.arange(18))
    curves = np.array([20 + 0 * t, 22 - 1.2 * t, 14 + 0.9 * t, 18 + 5 * np.sin(t / 2)])
    psi, W = np.array([[4.0, -0.3], [-0.3, 0.09]]), np.stack([np.ones_like(t), t], axis=2) * seen[:, :, None]
    R = np.exp(-np.abs(t[:, :, None] - t[:, None]) / reach) if reach else np.eye(18)
    own = curves[labels, np.arange(n)] + np.einsum("its,is->it", W, rng.multivariate_normal([0, 0], psi, n))
    y = own + 1.5 * (np.linalg.cholesky(R + 1e-9 * np.eye(18)) @ rng.normal(size=(n, 18, 1)))[:, :, 0]
    covariance = W @ psi @ W.transpose(0, 2, 1) + 2.25 * (R + 1e-9 * np.eye(18))
    residuals = ((y - curves) * seen).transpose(1, 2, 0)
    oracle = (logits - (residuals * np.linalg.solve(covariance, residuals)).sum(axis=1) / 2).argmax(axis=1)
    unit, dose = np.nonzero(seen)[0], rng.uniform(0, 20, seen.sum())
    columns = {"time": t[seen], "value": y[seen] + gamma * dose, "dose": dose, "age": age[unit]}
    return pd.DataFrame({"id": unit, **columns, "own": own[seen] + gamma * dose}), labels, oracle
