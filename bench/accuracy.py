"""Accuracy on simulated studies, beside other tools, and repeatability and patterns on real data."""

import itertools
import math
import warnings

import datasets
import numpy as np
import studies
from scipy.stats import zscore
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from threadpoolctl import threadpool_limits

from vmlmm import MLMM, Priors, simulate

DRAWS = 5


def bic_scan(study):
    shapes = itertools.product(range(2, 21), ("spherical", "diag"))
    fits = [
        GaussianMixture(k, covariance_type=kind, random_state=0).fit(study.features) for k, kind in shapes
    ]
    return min(fits, key=lambda fit: fit.bic(study.features)).predict(study.features)


def bayesian(kind):
    model = BayesianGaussianMixture(n_components=20, covariance_type=kind, max_iter=500, random_state=0)
    return lambda study: model.fit_predict(study.features)


PAPER = {"algorithm": "uncentered", "search": "greedy", "priors": Priors.vague()}


def papers_method(study):
    """Algorithm 2 where the design has W = X, as the paper does for replicates; otherwise Algorithm 1."""
    rows = study.data._rows
    options = PAPER | {"algorithm": "partially_centered"} if np.array_equal(rows.W, rows.X) else PAPER
    return MLMM(random_state=0, **options).fit_predict(study.data)


METHODS = {
    "True parameters": lambda study: study.oracle,
    "vmlmm": lambda study: MLMM(random_state=0).fit_predict(study.data),
    "The paper's": papers_method,
    "k-means, given k": lambda s: KMeans(len(set(s.labels)), n_init=10, random_state=0).fit_predict(
        s.features
    ),
    "BIC scan": bic_scan,
    "Bayesian, spherical": bayesian("spherical"),
    "Bayesian, diagonal": bayesian("diag"),
    "Bayesian, full": bayesian("full"),
}


def simulations():
    print("Mean ARI with the truth (mean error in k)\n")
    print(f"| Study | {' | '.join(METHODS)} |\n|{'---|' * (len(METHODS) + 1)}")
    for name in studies.STUDIES:
        draws, scores = studies.draws(name, DRAWS), []
        for method in METHODS.values():
            found = [(study.labels, method(study)) for study in draws]
            scores.append(np.mean([(ari(a, b), abs(len(set(a)) - len(set(b)))) for a, b in found], axis=0))
        print(f"| {name} | {' | '.join(f'{a:.3f} ({k:.1f})' for a, k in scores)} |")


def coverage(df, draws=20):
    """The share of points of the true curves that lie within their cluster's 95% band."""
    inside = []
    for seed in range(draws):
        sim = simulate.paper_study(df=df, random_state=seed)
        model = MLMM(random_state=0).fit(sim.data)
        truth = np.hstack([sim.beta, sim.b]) @ sim.data._rows.Z.T
        truth = truth[
            [np.bincount(sim.labels[model.labels_ == j]).argmax() for j in range(model.n_components_)]
        ]
        band = model.curves()
        inside.append(((band.lower < truth) & (truth < band.upper)).mean())
    return np.mean(inside)


def real_data():
    Y, phases = datasets.spellman()
    print("\n| Spellman, six seeds | k | Log evidence | Agreement |\n|---|---|---|---|")
    for name, data, arguments in (
        ("the paper's design", datasets.cell_cycle(Y), {}),
        ("… vague priors, Gaussian", datasets.cell_cycle(Y), {"priors": Priors.vague(), "df": math.inf}),
        ("… the paper's algorithm", datasets.cell_cycle(Y), PAPER),
        ("a bare matrix", Y, {}),
    ):
        fits = [MLMM(random_state=seed, **arguments).fit(data) for seed in range(6)]
        k, evidence = [fit.n_components_ for fit in fits], [fit.log_evidence_ for fit in fits]
        agreement = np.mean([ari(a.labels_, b.labels_) for a, b in itertools.combinations(fits, 2)])
        print(f"| {name} | {min(k)}–{max(k)} | {min(evidence):.0f} … {max(evidence):.0f} | {agreement:.3f} |")

    galactose, classes = datasets.galactose()
    every, all_phases = datasets.spellman(all_genes=True)
    seen = np.isfinite(every).sum(axis=1) > 1
    Z, every = zscore(Y, axis=1), zscore(every[seen], axis=1, nan_policy="omit")
    averaged = datasets.table("galactose205/expression.csv").to_numpy().reshape(-1, 20, 4).mean(axis=2)
    print("\n| Patterns against the authors' classes | ARI, six seeds | k-means |\n|---|---|---|")
    for name, data, features, truth in (
        ("Galactose, 4 GO classes", galactose, averaged, classes),
        ("Spellman z-scored, 5 phases: the paper's design", datasets.cell_cycle(Z), Z, phases),
        ("… a bare matrix", Z, Z, phases),
        ("… a bare matrix of all 792 observed genes", every, np.nan_to_num(every), all_phases[seen]),
    ):
        n = len(set(truth))
        scores = [ari(truth, MLMM(random_state=seed).fit(data).pattern_labels(n)) for seed in range(6)]
        peer = ari(truth, KMeans(n, n_init=10, random_state=0).fit_predict(features))
        print(f"| {name} | {min(scores):.3f}–{max(scores):.3f} | {peer:.3f} |")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn")
    with threadpool_limits(1):
        simulations()
        print(f"\n95% bands cover {coverage(math.inf):.1%} of the true curves; {coverage(4):.1%} with ν = 4.")
        if datasets.FOLDER.is_dir():
            real_data()
