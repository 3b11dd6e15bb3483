"""The paper's examples, with its algorithms and priors, beside its figures."""

import time
from unittest import mock

import convergence
import datasets
import numpy as np
from sklearn.metrics import adjusted_rand_score

from vmlmm import MLMM, Priors
from vmlmm._inference.engine import Engine


def greedy(data, algorithm="uncentered", seeds=5, beta_variance=1000.0):
    """The fits, then the mean seconds and sweeps, partial ones included, that one took."""
    arguments = {
        "algorithm": algorithm,
        "search": "greedy",
        "priors": Priors.vague(beta_variance),
        "n_threads": 1,
    }
    finish, sweeps = Engine._finish, []

    def counting(engine, task, job, point):
        sweeps.append(len(job.history))
        return finish(engine, task, job, point)

    with mock.patch.object(Engine, "_finish", counting):
        start = time.perf_counter()
        fits = [MLMM(random_state=seed, **arguments).fit(data) for seed in range(seeds)]
        return fits, (time.perf_counter() - start) / seeds, sum(sweeps) / seeds


def show(name, fits, seconds, sweeps, paper):
    k, evidence = [fit.n_components_ for fit in fits], [fit.log_evidence_ for fit in fits]
    spread = f"{np.median(evidence):.0f} ({min(evidence):.0f} … {max(evidence):.0f})"
    sizes = f"{np.median(k):g} ({min(k)}–{max(k)})"
    print(f"| {name} | {sizes} | {spread} | {sweeps:.0f} | {seconds:.2f} | {paper} |")


def main():
    print(
        "| Greedy search | k: median (range) | Log evidence | Sweeps | Seconds | The paper |\n|" + "---|" * 6
    )
    show("Spellman, 612 genes", *greedy(datasets.cell_cycle(datasets.spellman()[0]), seeds=10), "k 15–17")
    show("Spellman, 800 genes", *greedy(datasets.cell_cycle(datasets.spellman(all_genes=True)[0])), "")
    plain, gated = datasets.galactose()[0], datasets.galactose(covariates=True)[0]
    blanked = datasets.galactose(covariates=True, blanked=0.08)[0]
    show("Galactose, Algorithm 1", *greedy(plain), "")
    show("Galactose, Algorithm 2", *greedy(plain, "partially_centered"), "")
    show("… with GO gating", *greedy(gated, "partially_centered"), "")
    show("… and 8% blanked", *greedy(blanked, "partially_centered"), "k 8, evidence 8999, 3185 s")
    show("… the same, Algorithm 1", *greedy(blanked), "k 8–9, evidence 8491, 8455 s")
    lake = datasets.lake()
    show("Lake, Algorithm 3", *greedy(lake, "fully_centered", beta_variance=1e4), "another lake: k 6, 932 s")
    show("Lake, Algorithm 1", *greedy(lake, beta_variance=1e4), "another lake: k 6, 2114 s")

    sets = [datasets.simulated(number) for number in range(1, 11)]
    fits = [greedy(data, seeds=1)[0][0] for data, _ in sets]
    ari = np.mean(
        [adjusted_rand_score(truth, fit.labels_) for (_, truth), fit in zip(sets, fits, strict=True)]
    )
    right = sum(fit.n_components_ == 12 for fit in fits)
    print(f"\nTen simulated sets: mean ARI {ari:.3f}, k = 12 in {right}. The paper: 0.881, and 6.\n")

    print("| Algorithm | Observed rate | Spectral radius |\n|---|---|---|")
    for name in ("uncentered", "partially_centered", "fully_centered"):
        print(f"| {name} | {convergence.observed_rate(name):.5f} | {convergence.predicted_rate(name):.5f} |")


if __name__ == "__main__":
    main()
