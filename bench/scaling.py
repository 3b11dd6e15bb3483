"""Each shape at two sizes. A case runs in a process of its own, so that its peak memory is its own."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import datasets
import numpy as np
import shapes
import timing
from memory import peak_mib
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

import vmlmm

# The simulation, the smaller size, and how many numbers of a unit must meet each component, twice a sweep.
SHAPES = {
    "18 samples, a rare cluster": (shapes.with_rare_cluster, 100_000, 18),
    "Replicates, W = X": (shapes.replicates, 2000, 120),
    "… 8% missing": (lambda n: shapes.replicates(n, 0.08), 2000, 200),
    "… 8% missing, with baselines": (
        lambda n: shapes.replicates(n, 0.08, baselines=True),
        500,
        40 + 3 * 21**2,
    ),
    "Irregular times": (shapes.irregular, 10_000, 7 + 28 + 28),
    "Ten covariates, k = 30": (shapes.gated, 10_000, 18 + 2 * 11),
    "300 samples": (shapes.wide, 2000, 300),
}
TABLES = {
    "fission": ("fission/counts.csv.gz", "fission/samples.csv", {"counts": True}),
    "spellman_genome × 77": ("spellman_genome/all77.csv.gz", "spellman_genome/samples.csv", {}),
}


def products(n, width, k):
    """A measure of the two matrix products that no dense sweep can avoid."""
    rng = np.random.default_rng(0)
    Y, means = rng.normal(size=(n, min(width, 300))), rng.normal(size=(min(width, 300), k))
    return lambda: timing.seconds(lambda: (Y @ means).T @ Y) * width / Y.shape[1]


def outcome(data, model, width, seconds, before):
    result = {"units": len(data), "k": model.n_components_, "seconds": seconds}
    result |= {"peak_mib": peak_mib(), "added_mib": peak_mib() - before}
    sweep = timing.sweep(data, model.responsibilities_, 5, df=model.df_)
    result["sweep"], result["products"] = timing.race(
        sweep, products(len(data), width, result["k"]), repeats=3
    )
    return result


def simulated(name, factor):
    make, size, width = SHAPES[name]
    before, sim = peak_mib(), make(size * factor)
    start = time.perf_counter()
    model = vmlmm.MLMM(n_threads=1, random_state=0).fit(sim.data)
    result = outcome(sim.data, model, width, time.perf_counter() - start, before)
    found = [np.bincount(model.labels_[sim.labels == j]).argmax() for j in range(sim.labels.max() + 1)]
    return result | {
        "ari": adjusted_rand_score(sim.labels, model.labels_),
        "true_clusters_found": len(set(found)),
    }


def from_file(name, factor):
    table, samples, options = TABLES[name]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv.gz"
        datasets.table(table)[:: 10 // factor].to_csv(path)
        before, start = peak_mib(), time.perf_counter()
        model = vmlmm.cluster(
            path, samples=datasets.FOLDER / samples, covariance="fixed", n_threads=1, **options
        ).model
        return outcome(model._data, model, len(model._data._rows.X), time.perf_counter() - start, before)


def measure(name, factor):
    command = [sys.executable, "-W", "ignore", __file__, name, str(factor)]
    return json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2)
    for panel, key, title in zip(
        panels, ("sweep", "seconds"), ("One sweep", "The whole fit, fixed covariance"), strict=True
    ):
        for name, sizes in results.items():
            panel.loglog([size["units"] for size in sizes], [size[key] for size in sizes], "o-", label=name)
        corner = min(sizes[0][key] for sizes in results.values())
        panel.loglog([1e5, 1e6], [corner, 10 * corner], ":", color="grey", label="in proportion")
        panel.set(title=title, xlabel="Units", ylabel="Seconds, one thread")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    with threadpool_limits(1):
        print(json.dumps((simulated if sys.argv[1] in SHAPES else from_file)(sys.argv[1], int(sys.argv[2]))))
