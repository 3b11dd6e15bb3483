import io
import math
import pickle
import sys

import accuracy
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats
from scipy.cluster import hierarchy
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import vmlmm
from vmlmm import MLMM, ConvergenceWarning, Data, InputError, Priors, simulate


@pytest.fixture(scope="module")
def study():
    return simulate.paper_study(df=8, random_state=0)


@pytest.fixture(scope="module")
def model(study):
    return MLMM(random_state=0).fit(study.data)


@pytest.mark.parametrize(
    "arguments",
    [
        {"n_components": 0},
        {"n_components": 2.5},
        {"n_components": 500},
        {"n_components": 3, "max_components": 2},
        {"n_components": 10**9},
        {"covariance": "full"},
        {"equal_variances": "yes"},
        {"algorithm": "em"},
        {"algorithm": "partially_centered"},
        {"algorithm": "fully_centered"},
        {"search": None},
        {"df": 0},
        {"df": math.nan},
        {"df": 4, "algorithm": "uncentered"},
        {"priors": "vague"},
        {"n_init": 0},
        {"max_iter": True},
        {"tol": -1},
        {"n_threads": 0},
        {"random_state": -1},
        {"progress": "yes"},
        {"checkpoint": 3},
    ],
    ids=str,
)
def test_bad_arguments_are_named(study, arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        MLMM(**arguments).fit(study.data)


@pytest.mark.parametrize("init", [np.ones((499, 2)), np.ones((3, 1)), np.tile([2, -1], (499, 1))])
def test_bad_starts_are_refused(study, init):
    with pytest.raises(InputError, match="init"):
        MLMM().fit(study.data, init=init)


def test_an_unfitted_model_says_so():
    with pytest.raises(InputError, match="not fitted"):
        MLMM().predict(np.ones((2, 2)))
    assert not hasattr(MLMM(), "posterior_")


def test_stopping_at_max_iter_warns(study):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert not MLMM(max_iter=1, random_state=0).fit(study.data).converged_


def test_prediction_gives_the_training_probabilities_whatever_the_company(study, model):
    np.testing.assert_allclose(model.predict_proba(study.data), model.responsibilities_, atol=1e-12)
    company = np.vstack([study.Y[3], np.where(np.arange(18) % 2, study.Y[4], np.nan)])
    np.testing.assert_allclose(model.predict_proba(company)[0], model.responsibilities_[3], atol=1e-12)


def test_papers_algorithm_predicts_its_training_units(study):
    model = MLMM(algorithm="uncentered", tol=1e-10, random_state=0).fit(study.data)
    np.testing.assert_allclose(model.predict_proba(study.data), model.responsibilities_, atol=1e-3)


@pytest.mark.parametrize("df", [math.inf, 5])
def test_predictive_density_is_the_mixtures_density(df):
    rng = np.random.default_rng(0)

    def units(n):
        t, U = rng.random(4 * n), np.column_stack([np.ones(n), rng.normal(size=n)])
        design = {"X": np.vander(t, 2), "W": np.vander(t, 2), "V": np.sin(t), "blocks": (t > 0.5) * 1, "U": U}
        beta, indptr = [[30, 100], [-30, 120]], 4 * np.arange(n + 1)
        return simulate.draw(
            np.arange(n) % 2, beta=beta, indptr=indptr, random_state=rng, **design
        ).data, design

    model = MLMM(df=df, random_state=0).fit(units(100)[0])
    (new, design), fitted = units(5), model.posterior_
    for i, found in enumerate(model.score_samples(new)):
        X, V, blocks = (design[name][4 * i : 4 * i + 4] for name in ("X", "V", "blocks"))
        parts = [
            stats.multivariate_t(
                X @ fitted.beta_mean[j] + V * fitted.b_mean[j],
                fitted.variance_a[j] * X @ X.T + np.diag(fitted.error_variance[j, blocks]),
                df,
            ).logpdf(new.y[4 * i : 4 * i + 4])
            for j in range(model.n_components_)
        ]
        assert found == pytest.approx(
            special.logsumexp(parts, b=model.predict_gating(design["U"])[i]), abs=1e-8
        )


def test_new_data_must_suit_the_model(study, model):
    ones = np.ones((18, 2))
    for data, message in [
        (study.Y[:, :5], "5 columns"),
        (Data.from_matrix(study.Y, X=ones, V=np.eye(18)), "W has 0 columns"),
        (Data.from_matrix(study.Y, X=ones, W=ones[:, 0], V=np.eye(18), blocks=ones[:, 0]), "error blocks"),
        (Data.from_matrix(study.Y, X=ones, W=ones[:, 0], V=np.eye(18), U=np.arange(499)), "fitted without"),
    ]:
        with pytest.raises(InputError, match=message):
            model.predict(data)


def test_columns_of_a_frame_are_matched_by_name(study):
    frame = pd.DataFrame(study.Y, columns=[f"t{i}" for i in range(18)])
    model = MLMM(random_state=0).fit(frame)
    np.testing.assert_array_equal(model.predict(frame.iloc[:, ::-1]), model.labels_)
    with pytest.raises(InputError, match="t17"):
        model.predict(frame.rename(columns={"t17": "other"}))


def test_fitted_curves_fill_in_what_was_not_observed():
    X = np.vander(np.linspace(0, 1, 10), 2)
    sim = simulate.draw(
        np.arange(200) % 2, beta=[[20, 0], [-20, 0]], X=X, W=X, error_variance=1e-4, random_state=0
    )
    data = Data.from_matrix(np.where(np.arange(10) < 7, sim.Y, np.nan), X=X, W=X)
    model = MLMM(random_state=0).fit(data)
    np.testing.assert_allclose(model.fitted_curves(), sim.Y, atol=0.25)
    np.testing.assert_allclose(model.fitted_curves(data, X=X[-2:], W=X[-2:]), model.fitted_curves()[:, -2:])


def test_bands_cover_the_true_curves():
    assert 0.9 <= accuracy.coverage(math.inf, draws=8) <= 0.98


def test_patterns_are_nested_and_numbered_by_size(model):
    k = model.n_components_
    assert hierarchy.is_valid_linkage(model.tree_)
    assert hierarchy.is_monotonic(model.tree_)
    np.testing.assert_array_equal(model.pattern_labels(k), model.labels_)
    for n in range(1, k):
        coarse, fine = model.pattern_labels(n), model.pattern_labels(n + 1)
        assert len(set(zip(coarse, fine, strict=True))) == n + 1
        assert len(sizes := np.bincount(coarse)) == n
        assert (np.diff(sizes) <= 0).all()
        np.testing.assert_allclose(model.pattern_proba(n).sum(axis=1), 1)
    with pytest.raises(InputError, match=f"from 1 to {k}"):
        model.pattern_labels(k + 1)


def test_default_patterns_join_components_of_one_shape():
    shapes = 3 * np.array([np.sin(np.arange(12)), np.cos(np.arange(12)), np.linspace(-1.5, 1.5, 12)])
    beta = np.vstack([shapes, 1.3 * shapes])
    sim = simulate.draw(np.arange(600) % 6, beta=beta, X=np.eye(12), error_variance=0.02, random_state=0)
    model = MLMM(random_state=0).fit(sim.data)
    assert (model.n_components_, model.n_patterns_) == (6, 3)
    assert len(set(zip(model.pattern_labels(), sim.labels % 3, strict=True))) == 3


def test_scikit_learn_can_clone_pipe_and_tune(study):
    original = MLMM(priors=Priors.vague(), n_init=2)
    assert clone(original).get_params() == original.get_params()
    pipeline = make_pipeline(StandardScaler(), MLMM(random_state=0))
    np.testing.assert_array_equal(pipeline.fit_predict(study.Y), pipeline.predict(study.Y))
    tuned = GridSearchCV(MLMM(random_state=0), {"n_components": [1, 8]}, cv=2, error_score="raise").fit(
        study.Y
    )
    assert tuned.best_params_ == {"n_components": 8}


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks_pass():
    results = check_estimator(MLMM(max_components=3, tol=1e-2), on_fail=None)
    failed = {result["check_name"] for result in results if result["status"] == "failed"}
    assert len(results) > 30
    # These two want a classifier's four columns from any `predict_proba` that takes a sparse matrix.
    assert failed <= {"check_estimator_sparse_array", "check_estimator_sparse_matrix"}


def test_a_sparse_matrix_is_taken_for_its_dense_form(study):
    Y = study.Y[:60].clip(0)
    model = MLMM(2, random_state=0).fit(sparse.csr_array(Y))
    np.testing.assert_allclose(
        model.predict_proba(sparse.csr_array(Y)), MLMM(2, random_state=0).fit(Y).responsibilities_
    )


def test_a_pickled_model_predicts_and_moves(study, model):
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.score_samples(study.Y), model.score_samples(study.Y))
    assert copy.merge(0, 1).log_evidence_ == model.merge(0, 1).log_evidence_


def test_a_generator_seeds_like_its_integer(study):
    fits = [MLMM(search="greedy", random_state=s).fit(study.data) for s in (5, np.random.default_rng(5), 6)]
    assert fits[0].log_evidence_ == fits[1].log_evidence_ != fits[2].log_evidence_


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_and_not_in_a_log(study, monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    MLMM(random_state=0).fit(study.data)
    assert ("components, log evidence" in stream.getvalue()) == bool(stream.getvalue()) == terminal


def test_bootstrap_tells_a_firm_cluster_from_the_slices_of_a_continuum():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, (400, 1))
    Y = np.sin(angle + np.arange(8)) + 0.2 * rng.normal(size=(400, 8))
    Y[:100] = 9 * (-1) ** np.arange(8) + 0.2 * rng.normal(size=(100, 8))
    model = MLMM(random_state=0).fit(Y)
    stability = vmlmm.bootstrap(model, patterns=1, n_resamples=4, random_state=0)
    assert stability.clusters.loc[0].tolist() == [100, 1, 1]
    assert stability.clusters["jaccard"][1:].mean() < 0.85
    assert stability.patterns.to_numpy().tolist() == [[400, 1, 1]]
