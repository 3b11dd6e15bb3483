"""Simulated data of any size, in the shapes that the kernels must be fast on."""

import numpy as np
from scipy import special
from studies import irregular_design

from vmlmm import simulate


def _draw(n, k, seed, X, spread, **options):
    """The clusters are the same for every n."""
    beta = spread * np.random.default_rng(k).normal(size=(k, X.shape[1]))
    labels = options.pop("labels", np.random.default_rng(seed).integers(0, k, n))
    return simulate.draw(labels, beta=beta, X=X, random_state=seed + 1, **options)


def with_rare_cluster(n, seed=0):
    """18 samples and 13 clusters, of which the last holds 0.1% of the units."""
    labels = np.random.default_rng(seed).permutation(
        np.r_[np.arange(n - n // 1000) % 12, np.full(n // 1000, 12)]
    )
    angle = 2 * np.pi * 7 * np.arange(18) / 53
    X = np.column_stack([np.cos(angle), np.sin(angle)])
    variances = {"variance_a": 0.003, "variance_b": 0.08, "error_variance": 0.08}
    return _draw(n, 13, seed, X, 0.3, labels=labels, W=np.ones(18), V=np.eye(18), **variances)


def replicates(n, missing=0.0, *, baselines=False):
    """The galactose design: 20 experiments of 4 replicates, W = X, and an error variance for each."""
    X = np.repeat(np.eye(20), 4, axis=0)
    design = {"W": X, "V": np.eye(80), "blocks": np.arange(80) // 4}
    if baselines:  # the default design for replicates in rows that are not centred
        design = {"W": np.column_stack([X, np.full(80, 3.0)]), "V": X}
    variances = {"variance_a": 0.02, "variance_b": 0.003, "error_variance": 0.02}
    return _draw(n, 8, 0, X, 0.2, missing=missing, **design, **variances)


def irregular(n):
    indptr, _, X = irregular_design(np.random.default_rng(0), n)
    return _draw(n, 8, 0, X, 1.0, W=np.ones(len(X)), indptr=indptr, variance_a=0.3, error_variance=0.1)


def gated(n):
    """Ten covariates and 30 clusters."""
    rng = np.random.default_rng(0)
    slopes, U = 0.3 * rng.normal(size=(11, 30)), np.column_stack([np.ones(n), rng.normal(size=(n, 10))])
    variances = {"variance_a": 0.05, "variance_b": 0.2, "error_variance": 0.1}
    weights = special.softmax(U @ slopes, axis=1)
    return _draw(
        n, 30, 0, np.ones((18, 1)), 0.3, labels=weights, W=np.ones(18), V=np.eye(18), U=U, **variances
    )


def wide(n, missing=0.0):
    """300 samples, with a free mean for each."""
    variances = {"variance_a": 0.1, "variance_b": 0.05, "error_variance": 0.3}
    return _draw(n, 8, 0, np.ones((300, 1)), 0.3, W=np.ones(300), V=np.eye(300), missing=missing, **variances)


def crowd(n, spread):
    """100 clusters over 36 samples, with free means of this spread and noise of 0.5."""
    variances = {"variance_a": 0.09, "variance_b": spread**2, "error_variance": 0.25}
    return _draw(n, 100, 0, np.ones((36, 1)), 0.1, W=np.ones(36), V=np.eye(36), **variances)
