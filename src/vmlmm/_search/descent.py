"""The start of a search with a learned covariance: from too many components down to one.

A move that is judged with the covariance held can go wrong both ways. From one component, R swallows the
clusters. From many, it shrinks to fit the pieces of one. So each k on the way down gets its own R.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from vmlmm._inference.components import DiagonalComponents
from vmlmm._inference.covariance.frame import Frame, Statistics, with_means
from vmlmm._inference.covariance.learner import Framed, Learner
from vmlmm._inference.kmeans import kmeans, nearest
from vmlmm._inference.shortcuts import CROWD
from vmlmm._inference.summary import tame
from vmlmm._kernels import TAU_B, TAU_ERROR, sweeps
from vmlmm._search.state import Goal
from vmlmm._utils.arrays import Ints

EXCESS = 2.5  # the descent starts with this many times √n components
SHRINK = 0.7  # of k, at each step
FEW, CLOSE = 12, 50.0  # but from this k down, within so many nats of the best, it takes single steps
MOST_GIVEN = 1e6  # responsibilities; more than these are not held, and the first sweep makes its own
PLAIN = (2, 3, 5)
ROUNDS = 2  # at each k, besides the first
HOPELESS = 0.2  # nats for each unit; so far below the best, a k gets no further rounds


def first_fit(learner: Learner, goal: Goal, df: float, rng: np.random.Generator) -> Framed:
    """A fit of more components than the units are likely to support."""
    k = min(
        learner.size,
        max(goal.fewest, min(math.ceil(EXCESS * math.sqrt(learner.size)), max(3 * goal.most, 2 * FEW))),
    )
    return learner.adapt(_begin(learner, k, df, rng), ROUNDS if k > 3 * CROWD else 2 * ROUNDS)


def descend(learner: Learner, now: Framed, goal: Goal) -> Iterator[Framed]:
    """Fits of ever fewer components, which pass through both ends of the goal's range."""
    best = now.fit.evidence
    yield now
    while now.fit.k > goal.fewest:
        near = now.fit.k <= FEW and now.fit.evidence > best - CLOSE
        k = max(
            now.fit.k - 1 if near else int(SHRINK * now.fit.k),
            goal.most if now.fit.k > goal.most else goal.fewest,
        )
        now = merged(learner, now, k)
        if now.fit.evidence > best - HOPELESS * learner.size - 100 or k == goal.most:
            now = learner.adapt(now, ROUNDS)
        best = max(best, now.fit.evidence)
        yield now


def plain_fits(learner: Learner, goal: Goal, df: float, rng: np.random.Generator) -> Iterator[Framed]:
    """Fits of a few components from k-means on the values as they are, in case R has swallowed those."""
    for k in PLAIN:
        if goal.fewest <= k <= min(goal.most, learner.size):
            yield learner.adapt(_begin(learner, k, df, rng, whitening=0.0), ROUNDS)


def _begin(learner: Learner, k: int, df: float, rng: np.random.Generator, whitening: float = 0.5) -> Framed:
    labels = _pieces(learner, k, rng, whitening)
    if len(labels) * k < MOST_GIVEN or learner.units.covariates.size:
        return learner.begin(np.eye(k)[labels], df)
    delta = np.log(np.bincount(labels, minlength=k) + 1e-9)[:, None]
    return learner.begin(
        sparse.csr_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)), (len(labels), k)),
        df,
        delta,
    )


def _pieces(learner: Learner, k: int, rng: np.random.Generator, whitening: float) -> Ints:
    """Labels from k-means, by default on values whitened halfway: between the two errors above."""
    units = learner.whitened(Frame.plain(learner.space))
    x = units.moments[:, : len(units.frame.spreads)]
    lengths = np.einsum("ij,ij->i", x, x)
    usual = x[tame(lengths, np.zeros(len(x)))]
    values, vectors = np.linalg.eigh(usual.T @ usual)
    power = (
        whitening / 2 if len(usual) > 4 * len(values) else 0.0
    )  # few units would all end equally far apart
    metric = vectors * np.maximum(values, 1e-3 * values.mean() + 1e-300) ** -power
    starts, threads = 1 if whitening else 3, learner.units.n_threads
    centres = kmeans(usual @ metric, np.ones(len(usual)), k, rng, starts, 8, threads)
    return nearest(x @ metric, centres, threads)


def merged(learner: Learner, now: Framed, k: int) -> Framed:
    """One round from the fit with its components merged down to k."""
    parts, sums, counts = learner.components(now), learner.statistics(now), now.fit.counts + 1e-9
    variances = parts.scale[:, TAU_ERROR] / parts.shape[:, TAU_ERROR]
    leaders = sweeps.merge_spheres(
        parts.mean * now.frame.spreads, variances, counts, len(now.frame.rotation), k
    )
    members = (leaders == np.unique(leaders)[:, None]).astype(np.float64)
    largest = (members * counts).argmax(axis=1)

    shape, scale = parts.shape[largest], parts.scale[largest]
    shape[:, TAU_ERROR], scale[:, TAU_ERROR] = (
        members @ each[:, TAU_ERROR] for each in (parts.shape, parts.scale)
    )
    scale[:, TAU_B] = members @ (counts * parts.scale[:, TAU_B]) / (members @ counts)
    sums = Statistics(members @ sums.totals, members @ sums.first, sums.second)
    parts = with_means(
        now.frame, DiagonalComponents(parts.mean[largest], parts.variance[largest], shape, scale), sums
    )
    delta = now.fit.mixture.delta[largest]
    if not learner.engine(now.frame).sweeper.gated:
        delta = np.log(members @ counts)[:, None]
    return learner.round(now.frame, parts, sums, replace(now.fit.mixture, delta=delta))
