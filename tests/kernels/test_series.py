"""The kernel for a cohort, and the updates from its sums."""

import os
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import studies
from cohort_twin import CohortTwin, Unit, by_quadrature, error_scales, link
from cohorts import outcomes
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from problems import cohorts
from scipy import special, stats

import vmlmm
from vmlmm import MLMM
from vmlmm._data.series import OutcomeOptions, SeriesOptions
from vmlmm._inference.cohort.forms import GROWING, SERIAL, STRAYS, FormTerm
from vmlmm._inference.cohort.parameters import CohortSums
from vmlmm._model.cohort.comparison import at_estimates
from vmlmm._model.source import Source
from vmlmm.design import Design, intercept, polynomial

EXAMPLES = int(os.environ.get("VMLMM_EXAMPLES", 40))


def started(case, options, tol=0):
    source = Source(case.data, MLMM(priors=case.priors, tol=tol, **options)._settings())
    engine = source.cohort_engine
    return source, engine, engine.begin(engine.model.start(case.df), case.q[engine.index])


def twin_of(source, engine, form=None):
    data, prior, series = source.data, source.prior, source.data._series
    rows = data._rows.take(data._observed_rows())
    y, slopes, scales = data.y.copy(), *np.ones((2, len(data.y)))
    times = np.zeros(len(y)) if series.times is None else series.times
    for o in range(len(form.measures) if form else 0):
        own = series.outcome == o
        (y[own], slopes[own]), scales[own] = link(form, o, y[own]), error_scales(form, o, times[own])
    y, spans = (y - prior.centre(rows)) / prior.y_scale, [slice(*ends) for ends in pairwise(data.indptr)]
    columns = y, rows.Z, series.S, rows.W, rows.blocks, times, scales
    units = [
        Unit(*(column[at] for column in columns), np.log(slopes[at]).sum())
        for at in (spans[i] for i in engine.index)
    ]
    return CohortTwin(
        units, np.ones((engine.size, 1)) if engine.U is None else engine.U, engine.model, series.centred
    )


@given(cohorts(most_pairs=36))
@settings(max_examples=EXAMPLES)
def test_a_cohorts_pass_and_updates_agree_with_the_dense_twin(drawn):
    source, engine, at = started(*drawn)
    at = engine.sweep(at)
    twin, now = twin_of(source, engine), at.parameters
    gating = engine.gating.log_prior(now.delta - now.delta[0])
    assert at.bound - gating == pytest.approx(twin.bound(now), rel=1e-7, abs=1e-5)
    np.testing.assert_allclose(at.q, twin.assign(now)[1], atol=1e-7)

    new = engine.updated(at, variances=False)
    found = new.parts.mean, new.parts.covariance, new.gamma, new.gamma_covariance
    new = engine.updated(at, means=False, bold=False)
    variances = new.parts.scale / new.parts.shape
    found += variances[:, 0, None, None] * new.psi, variances[:, 2:]
    for ours, expected in zip(found, twin.means(now) + twin.variances(now), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-6 * np.abs(expected).max(initial=1))

    if now.range:
        sums, step = CohortSums.of(at.found.sums, at.found.totals, engine.model.sizes), 1e-4
        up, down = (twin.assign(replace(now, range=now.range * np.exp(h)))[2] for h in (step, -step))
        slope = -(sums.range_slope.sum() + sums.log_det_slope) / 2
        assert slope == pytest.approx((up - down) / (2 * step), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("tol", [0, 1e-9], ids=["plain", "with leaps"])
@given(cohorts())
@settings(max_examples=EXAMPLES)
def test_a_cohorts_bound_never_falls(tol, drawn):
    _, engine, at = started(*drawn, tol)
    bounds = np.array([at.bound, *engine.converge(at, 12).bounds])
    assert np.diff(bounds).min() >= -1e-8 * (100 + np.abs(bounds).max())


@st.composite
def cohorts_with_forms(draw, *, sites):
    """A start with some link and error terms. With `sites`, cells may be intervals, counts or strays."""
    case, options = draw(cohorts(most_pairs=36))
    data, rng = case.data, np.random.default_rng(draw(st.integers(0, 2**32)))
    series, blocks = data._series, data._rows.blocks[data._observed_rows()]
    assume(series.times is not None and np.bincount(blocks).min() > 3)
    names = ["identity", "log", "boxcox", "spline", *["ordinal", "poisson"] * sites]
    name, y = draw(st.sampled_from(names)), np.exp((data.y - data.y.mean()) / 4)
    limits = np.quantile(y, [0.2, 0.8]) if sites and draw(st.booleans()) else (None, None)
    y = np.round(3 * y) if name in ("ordinal", "poisson") else y if limits[0] is None else y.clip(*limits)
    assume(all(len(set(y[blocks == block])) > 2 for block in set(blocks)))
    vars(data)["y"], asked = y, OutcomeOptions(name, *limits)
    chosen = SeriesOptions((asked,) * (blocks.max() + 1), draw(st.booleans()))
    data._series = replace(series, options=chosen, outcome=blocks, centred=series.centred and not sites)
    source, engine, at = started(case, options)
    now, form = at.parameters, at.parameters.form
    for term in [FormTerm(SERIAL), FormTerm(GROWING), *[FormTerm(STRAYS)] * sites]:
        if draw(st.booleans()) and form.gap:
            form = form.with_term(term, np.zeros(form.size_of(term)))
            now = replace(now, range=form.gap) if term.name == SERIAL else now
    assume(not form.is_plain)
    return source, engine, replace(now, form=form.at(rng.normal(0, 0.3, len(form.values))))


@given(cohorts_with_forms(sites=False))
@settings(max_examples=EXAMPLES, suppress_health_check=list(HealthCheck))
def test_links_and_errors_agree_with_the_dense_twin(drawn):
    source, engine, now = drawn
    at, twin = engine.visit(now), twin_of(source, engine, now.form)
    gating = engine.gating.log_prior(now.delta - now.delta[0])
    assert at.bound - gating == pytest.approx(twin.bound(now), rel=1e-7, abs=1e-5)
    new = engine.updated(at, variances=False)
    found = new.parts.mean, new.parts.covariance, new.gamma, new.gamma_covariance
    new = engine.updated(at, means=False, bold=False)
    variances = new.parts.scale / new.parts.shape
    found += variances[:, 0, None, None] * new.psi, variances[:, 2:]
    for ours, expected in zip(found, twin.means(now) + twin.variances(now), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-3, atol=1e-3 * np.abs(expected).max(initial=1))


def scores_and_slopes(engine, now):
    now, form = at_estimates(now), now.form

    def density(step):
        scale = now.parts.scale * np.exp(np.r_[0, 0, np.full(engine.model.sizes.n_blocks, step[-1])])
        moved = replace(now, form=form.at(form.values + step[:-2]), range=now.range * np.exp(step[-2]))
        return engine.visit(replace(moved, parts=replace(now.parts, scale=scale))).found.density.sum()

    scores = engine.visit(now).found.scores @ form.jacobian(now.range)
    slopes = [(density(step) - density(-step)) / 0.01 for step in 0.005 * np.eye(scores.shape[1])]
    return scores, np.array(slopes)


@given(st.one_of(cohorts_with_forms(sites=False), cohorts_with_forms(sites=True)))
@settings(max_examples=2 * EXAMPLES, suppress_health_check=list(HealthCheck))
def test_the_scores_of_a_form_are_the_slopes_of_the_density(drawn):
    _, engine, now = drawn
    assume(FormTerm(STRAYS) not in now.form.terms)
    scores, slopes = scores_and_slopes(engine, now)
    np.testing.assert_allclose(scores.sum(axis=0), slopes, atol=0.01 * (2 + np.abs(scores).sum(axis=0).max()))


@pytest.mark.parametrize(("visits", "df"), [(7, 2.0), (14, 4.0), (40, 4.0), (40, 8.0)])
def test_the_weight_of_a_subject_beyond_the_limits_settles(visits, df):
    """If it swings, the subject's score is not the slope of its density."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, visits)) + rng.normal(0, 3, (200, 1))
    subject, time = np.indices(values.shape).reshape(2, -1)
    table = pd.DataFrame({"id": subject, "time": time, "value": values.ravel().clip(-1, 1)})
    design = Design(X=polynomial(1), W=intercept(), V=None)
    data = vmlmm.build_data(table, value="value", limits=(-1, 1), design=design)
    model = MLMM(1, df=df).fit(data)
    now, engine = at_estimates(model._fitted.cohort.parameters), Source(data, model._settings()).cohort_engine

    def found(log_variance):
        scale = now.parts.scale * np.exp([0, 0, log_variance])
        return engine.visit(replace(now, parts=replace(now.parts, scale=scale))).found

    for at in (0, -1, -2):
        scores = found(at).scores @ now.form.jacobian(now.range)
        slopes = (found(at + 0.02).density - found(at - 0.02).density) / 0.04
        np.testing.assert_allclose(scores[:, -1], slopes, atol=0.02 * visits)


@pytest.mark.parametrize("df", [np.inf, 8.0])
def test_the_scores_under_stray_values_are_within_a_standard_error_of_the_slopes(df):
    """They are not exact: the unit effects follow the likeliest set of strays."""
    data = vmlmm.build_data(outcomes.draw("strays", 300, 1), value="value")
    model = MLMM(1, df=df).fit(data)
    now, engine = model._fitted.cohort.parameters, Source(data, model._settings()).cohort_engine
    scores, slopes = scores_and_slopes(engine, replace(now, form=now.form.at(now.form.values - 1)))
    assert (slopes[:2] > 10).all()
    assert (np.abs(scores.sum(axis=0) - slopes) <= np.linalg.norm(scores, axis=0)).all()


@pytest.mark.parametrize("kind", ["floor", "ceiling", "ordinal", "binary", "counts", "strays"])
def test_sites_give_the_likelihood_that_quadrature_does(kind):
    data = vmlmm.build_data(outcomes.draw(kind, 150, 1), value="value")
    line = Design(X=polynomial(1), W=polynomial(1), V=None)
    straight = vmlmm.build_data(outcomes.draw(kind, 150, 1), value="value", design=line)
    straight._series = data._series
    model = MLMM(1, df=np.inf).fit(straight)
    source = Source(straight, model._settings())
    engine, now, prior = source.cohort_engine, at_estimates(model._fitted.cohort.parameters), source.prior
    form, exact = now.form, []
    assert [name for name, _ in form.terms] == {"counts": ["poisson"], "strays": [STRAYS]}.get(
        kind, ["ordinal"] * (kind in ("ordinal", "binary"))
    )
    for i, unit in zip(engine.index[::3], twin_of(source, engine).units[::3], strict=True):
        cells = slice(*straight.indptr[i : i + 2])
        y, centre = straight.y[cells], engine.units.centre[cells]
        ends = form.measures[0].ends(y)
        h = np.where(np.isfinite(ends), link(form, 0, ends.clip(-99, 99).ravel())[0].reshape(-1, 2), ends)

        def likelihood(means, spread, y=y, centre=centre, h=h):
            means, spread = centre + prior.y_scale * means, prior.y_scale * spread
            if kind == "counts":
                (offset, slope), (x, weights) = form.links[0].row[:2], special.roots_hermitenorm(7)
                rates = np.exp((means[..., None] + spread * x - offset) / slope)
                return stats.poisson.pmf(y[:, None], rates) @ weights / weights.sum()
            inside = special.ndtr((h[:, 1] - means) / spread) - special.ndtr((h[:, 0] - means) / spread)
            return np.where(h[:, 0] == h[:, 1], stats.norm.pdf(y, means, spread), inside)

        exact.append(by_quadrature(unit, now, likelihood))
    errors = model.score_samples(straight)[engine.index[::3]] - exact
    assert abs(errors.mean()) < 0.001
    assert np.abs(errors).max() < 0.02


@given(cohorts_with_forms(sites=True))
@settings(max_examples=EXAMPLES // 2, suppress_health_check=list(HealthCheck))
def test_the_bound_never_falls_under_sites(drawn):
    _, engine, now = drawn
    at = engine.visit(now)
    bounds = np.array([at.bound, *engine.converge(at, 5).bounds])
    assert np.diff(bounds).min() >= -1e-8 * (100 + np.abs(bounds).max())
    assert bounds[-1] > bounds[0]


@pytest.mark.parametrize("limits", [False, (None, 22)])
def test_thread_count_does_not_change_a_cohorts_fit(limits):
    table = studies.cohort(np.random.default_rng(0), 900, reach=0.5)[0]
    table["value"] = table["value"].clip(*limits or ())
    data = vmlmm.build_data(table, value="value", adjust="dose", autocorrelation=True, limits=limits)
    q = np.random.default_rng(0).dirichlet([1] * 3, 900)
    one, other = (MLMM(tol=1e-2, df=5, n_threads=n).fit(data, init=q) for n in (1, 3))
    np.testing.assert_array_equal(other.lower_bounds_, one.lower_bounds_)
    np.testing.assert_array_equal(other.responsibilities_, one.responsibilities_)


@given(cohorts_with_forms(sites=False))
@settings(max_examples=EXAMPLES, suppress_health_check=list(HealthCheck))
def test_the_pass_for_links_alone_gives_what_the_pass_by_cell_does(drawn):
    _, engine, now = drawn
    form, level = now.form.without(FormTerm(SERIAL)).without(FormTerm(GROWING)), FormTerm(GROWING)
    assume(not form.is_plain and form.size_of(level))
    engine.units.free_level, now = False, replace(now, form=form, range=0.0)
    by_cell = replace(now, form=form.with_term(level, np.zeros(form.size_of(level))))
    ours, expected = (engine.visit(each).found for each in (now, by_cell))
    for read in (lambda found: found.density, lambda found: found.scores @ form.jacobian(0.0)):
        np.testing.assert_allclose(read(ours), read(expected), rtol=1e-5, atol=1e-5)


@given(st.one_of(cohorts_with_forms(sites=False), cohorts_with_forms(sites=True)))
@settings(max_examples=EXAMPLES // 2, suppress_health_check=list(HealthCheck))
def test_a_pass_without_sums_has_the_same_likelihood(drawn):
    _, engine, now = drawn
    short, whole = engine.visit(now, sums=False).found, engine.visit(now).found
    assert not short.sums.any()
    np.testing.assert_array_equal(short.log_likelihood, whole.log_likelihood)
    np.testing.assert_array_equal(short.responsibilities, whole.responsibilities)
