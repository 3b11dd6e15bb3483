"""The default designs against simpler ones, on simulated studies: the table of docs/designs.md."""

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import vmlmm
from vmlmm.design import Design, intercept, levels, polynomial

N_UNITS, N_DRAWS = 400, 3


def replicated(rng, *, departure, noise, baseline):
    """Six clusters at eight times, in three replicates."""
    labels = rng.integers(6, size=N_UNITS)
    points = rng.normal(0, 0.55, (6, 8))[labels] + rng.normal(0, departure, (N_UNITS, 8))
    values = rng.normal(points.repeat(3, axis=1), noise) + rng.normal(0, baseline, (N_UNITS, 1))
    names = [f"t{time}_r{replicate}" for time in range(8) for replicate in (1, 2, 3)]
    return labels, pd.DataFrame(values, columns=names), {}


def irregular(rng, *, baseline, slope):
    """Five sine waves, each unit seen at 4 to 12 times of its own."""
    labels = rng.integers(5, size=N_UNITS)
    unit = np.arange(N_UNITS).repeat(rng.integers(4, 13, N_UNITS))
    time = rng.uniform(0, 1, len(unit))
    own = rng.normal(0, baseline, N_UNITS)[unit] + rng.normal(0, slope, N_UNITS)[unit] * (time - 0.5)
    value = rng.normal(np.sin(2 * np.pi * (time + labels[unit] / 5)) + own, 0.3)
    return labels, pd.DataFrame({"unit": unit, "time": time, "value": value}), {"long": True}


STUDIES = {
    "Replicates": (replicated, {"departure": 0.4, "noise": 0.1, "baseline": 0}, levels()),
    "Replicates, large baselines": (replicated, {"departure": 0.3, "noise": 0.3, "baseline": 3}, levels()),
    "Irregular, baselines": (irregular, {"baseline": 3, "slope": 0}, polynomial(1)),
    "Irregular, slopes": (irregular, {"baseline": 0.5, "slope": 1}, polynomial(1)),
}


def score(simulate, settings, W):
    scores = []
    for seed in range(N_DRAWS):
        labels, table, options = simulate(np.random.default_rng(seed), **settings)
        found = vmlmm.cluster(table, design=Design(W=W), progress=False, **options).clusters["cluster"]
        scores.append(adjusted_rand_score(labels, found.to_numpy(int)))
    return f"{np.mean(scores):.2f}"


if __name__ == "__main__":
    print("| Study | Default | `W=intercept()` | Another W |\n|---|---|---|---|")
    for name, (simulate, settings, other) in STUDIES.items():
        default, plain, another = (score(simulate, settings, W) for W in ("auto", intercept(), other))
        print(f"| {name} | {default} | {plain} | {another} with `{other}` |", flush=True)
