"""Passes that leave out the components in which a unit has next to no weight."""

import os
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vmlmm import MLMM, Data
from vmlmm._inference.holdings import Holdings
from vmlmm._inference.shortcuts import Shortcuts
from vmlmm._kernels import Phase
from vmlmm._kernels.requests import EVERY_UNIT, ONE_PASS, Keep, Share, Steps
from vmlmm._model.source import Source

EXAMPLES = int(os.environ.get("VMLMM_EXAMPLES", 40))


@st.composite
def crowds(draw, covariances=("fixed", "learned")):
    """An engine with a fit of many components, from far apart to all but the same."""

    def choose(*options):
        return draw(st.sampled_from(options))

    rng, k, m = np.random.default_rng(draw(st.integers(0, 2**32))), choose(17, 24, 70), choose(4, 11)
    labels, covariance, df = np.arange(choose(75, 300)) % k, choose(*covariances), choose(np.inf, 0.5, 6.0)
    Y = rng.normal(0, choose(0.3, 2, 1e3), (k, m))[labels] + rng.standard_t(4, (len(labels), m))
    Y[:, 2:][rng.random((len(Y), m - 2)) < choose(0, 0.02, 0.4)] = np.nan
    if choose(False, False, True):
        Y = (Y - np.nanmean(Y, axis=1, keepdims=True)) / np.nanstd(Y, axis=1, keepdims=True)
    line = np.vander(np.arange(m), 2)
    data = Data.from_matrix(Y, X=line, W=choose(None, line[:, 1], line), V=choose(None, np.eye(m)))
    source, q = Source(data, MLMM(covariance=covariance, max_iter=2, tol=0)._settings()), np.eye(k)[labels]
    if covariance == "fixed":
        return source.engine, source.engine.begin(df, q[source.engine.sweeper.units.order])
    learner = source.learner(source.space())
    now = learner.begin(q[learner.units.order], df)
    return learner.engine(now.frame), now.fit


def one_pass(engine, fit, least, share=EVERY_UNIT):
    sweeper = engine.sweeper
    job = sweeper.job(sweeper.start(fit.mixture), share, Steps(least=least), ONE_PASS, Keep(second=True))
    job.visit(Phase.ASSIGN)
    job.advance()
    return job


@given(crowds(), st.booleans())
@settings(max_examples=EXAMPLES)
def test_a_shortlist_that_leaves_out_only_rounding_gives_the_sums_of_a_full_pass(crowd, partial):
    engine, fit = crowd
    units = np.arange(0, engine.everything.size, 2)
    share = Share(units, np.linspace(0.1, 1, len(units))) if partial else EVERY_UNIT
    short, full = (one_pass(engine, fit, least, share) for least in (1e-15, 0.0))
    assert short.bounds == pytest.approx(full.bounds, rel=1e-9)
    pairs = [(short.sums, full.sums), *zip(short.whitened_sums or (), full.whitened_sums or (), strict=True)]
    for found, wanted in pairs:
        np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-9 * np.abs(wanted).max(initial=0))


@given(crowds(covariances=["learned"]))
@settings(max_examples=EXAMPLES // 2)
def test_a_shortlist_holds_the_components_within_reach_of_a_units_best(crowd):
    engine, fit = crowd
    q = engine.responsibilities(fit)
    listed = q * (q >= 0.01 * q.max(axis=1, keepdims=True))
    short, full = (one_pass(engine, fit, least) for least in (0.01, 0.0))
    assert short.bounds[0] - full.bounds[0] == pytest.approx(np.log(listed.sum(axis=1)).sum(), abs=1e-5)
    np.testing.assert_allclose(short.counts, listed.T @ (1 / listed.sum(axis=1)), atol=1e-6)


@pytest.mark.parametrize("df", [np.inf, 4.0])
def test_a_shortlist_holds_the_same_under_a_fixed_covariance(df):
    rng, labels = np.random.default_rng(0), np.arange(320) % 37
    data = Data.from_matrix(rng.normal(size=(37, 6))[labels] + rng.normal(size=(320, 6)), X=np.eye(6))
    engine = Source(data, MLMM(max_iter=2, tol=0)._settings()).engine
    fit = engine.begin(df, np.eye(37)[labels])
    q = engine.responsibilities(fit)
    listed = q * (q >= 0.01 * q.max(axis=1, keepdims=True))
    assert 0.02 < np.mean(listed > 0) < 0.8
    np.testing.assert_allclose(one_pass(engine, fit, 0.01).counts, listed.T @ (1 / listed.sum(axis=1)))


@given(crowds())
@settings(max_examples=EXAMPLES // 4)
def test_the_final_evidence_leaves_nothing_out(crowd):
    engine, fit = crowd
    engine.shortcuts = Shortcuts(least=0.1)
    rough = engine.converge(fit.mixture, max_sweeps=1)
    prior = engine.everything.gating.log_prior(rough.mixture.delta)
    exact = one_pass(engine, rough, 0.0).bounds[0] + prior + engine.constant
    assert rough.bounds[-1] <= exact + 1e-9 * abs(exact)
    assert engine.exact(rough).bounds[-1] == pytest.approx(exact, rel=1e-12)
    assert engine.exact(rough).evidence - exact == pytest.approx(rough.evidence - rough.bounds[-1], abs=1e-6)


def test_holdings_are_the_responsibilities_less_their_smallest():
    rng = np.random.default_rng(0)
    data = Data.from_matrix(rng.normal(size=(9000, 3)) * [1, 5, 9], X=np.eye(3))
    engine = Source(data, MLMM(max_iter=5, n_threads=2)._settings()).engine
    fit = engine.begin(np.inf, np.eye(6)[np.digitize(data._matrix()[:, 2], [-9, -4, 0, 4, 9])])
    q, held = engine.responsibilities(fit), Holdings.under(fit.mixture, engine.sweeper, 0.01)
    np.testing.assert_array_equal(held[slice(4000, 9000)], np.where(q > 0.01, q, 0)[4000:])
    np.testing.assert_allclose(held.survey.overlap, q.T @ q)
    np.testing.assert_allclose(held.survey.sketch, engine.survey(replace(fit, q=q)).sketch, atol=1e-9)
    mass = np.where(q > 0.01, q, 0)[:, [1, 4]].sum(axis=1)
    np.testing.assert_array_equal(held.held([1, 4], 0.2)[0], np.flatnonzero(mass > 0.2))


@pytest.mark.filterwarnings("ignore::vmlmm.ConvergenceWarning")
def test_thread_count_does_not_change_a_fit_of_many_components():
    rng, labels = np.random.default_rng(0), np.arange(9000) % 40
    Y = rng.normal(size=(40, 12))[labels] + rng.normal(size=(9000, 12))
    Y[rng.random(Y.shape) < 0.1] = np.nan
    one, three = (MLMM(max_iter=6, n_threads=n).fit(Y, init=np.eye(40)[labels]) for n in (1, 3))
    np.testing.assert_array_equal(three.lower_bounds_, one.lower_bounds_)
    np.testing.assert_array_equal(three.responsibilities_, one.responsibilities_)


@given(crowds(), st.sampled_from([1.0, 4.0, 7.0, 200.0]))
@settings(max_examples=EXAMPLES)
def test_whole_powers_give_what_logarithms_do(crowd, df):
    engine, fit = crowd
    fits = (replace(fit, mixture=replace(fit.mixture, df=each)) for each in (df, df * (1 + 1e-13)))
    by_powers, by_logs = (one_pass(engine, each, 0.0) for each in fits)
    assert by_powers.bounds[0] == pytest.approx(by_logs.bounds[0], rel=1e-8, abs=1e-6)
    np.testing.assert_allclose(by_powers.counts, by_logs.counts, atol=1e-5)
    np.testing.assert_allclose(by_powers.sums, by_logs.sums, atol=1e-6 * np.abs(by_logs.sums).max())
