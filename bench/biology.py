"""How well the clusters of real genes predict their function, beside simple peers; and how well they repeat.

Run with the names of some tables to score only those.
"""

import sys
import warnings

import datasets
import numpy as np
from annotation_bits import annotation_bits, read_gmt
from scipy.cluster.hierarchy import fcluster, ward
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score as ari

import vmlmm

TABLES = {
    "fission": ("counts.csv.gz", {"counts": True}),
    "bsubtilis_sporulation": ("expression.csv.gz", {"scale": "zscore"}),
    "mouse_liver": ("counts.csv.gz", {"counts": True}),
    "spellman_genome": ("all77.csv.gz", {"scale": "zscore"}),
}
# Single experiments from within those tables, with fewer samples: (table, column of the sheet, value).
PARTS = {
    "fission, wild type": ("fission", "condition", "wt"),
    "mouse_liver, high-fat diet": ("mouse_liver", "condition", "HFD"),
    "spellman_genome, alpha": ("spellman_genome", "experiment", "alpha"),
    "spellman_genome, cdc15": ("spellman_genome", "experiment", "cdc15"),
}


def source(name):
    """The table, the arguments that read and prepare it, and its gene sets."""
    folder, column, value = PARTS.get(name, (name, None, None))
    file, options = TABLES[folder]
    table, sheet = datasets.FOLDER / folder / file, datasets.FOLDER / folder / "samples.csv"
    if column:
        sheet = datasets.table(f"{folder}/samples.csv").loc[lambda sheet: sheet[column] == value]
        table, sheet = datasets.table(f"{folder}/{file}")[sheet.index], sheet.reset_index()
    return table, {"samples": sheet, **options}, read_gmt(datasets.FOLDER / folder / "gene_sets.gmt.gz")


def prepared(result):
    """The values that were clustered, by sample and by point. The peers get zero, a gene's mean, in a gap."""
    cells = result.observations.astype({"time": str}).set_index(["id", "condition", "time", "replicate"])[
        "value"
    ]
    values = cells.unstack(["condition", "time", "replicate"])
    return values.fillna(0), values.T.groupby(["condition", "time"]).mean().T.fillna(0).to_numpy()


def half_whitened(values):
    spread, vectors = np.linalg.eigh(np.cov(values.T))
    kept = spread > 1e-8 * spread[-1]
    return values @ vectors[:, kept] * spread[kept] ** -0.25


def explained(curves, labels):
    curves = curves - curves.mean(axis=0)
    return sum((labels == j).sum() * (curves[labels == j].mean(axis=0) ** 2).sum() for j in set(labels))


def measure(name):
    table, options, gene_sets = source(name)
    default, other = (vmlmm.cluster(table, random_state=seed, **options) for seed in (0, 1))
    fixed = vmlmm.cluster(table, covariance="fixed", **options)
    values, curves = prepared(default)
    ids, values, k = values.index, values.to_numpy(), default.n_clusters

    def labels(result, level="cluster"):
        found = result if level == "cluster" else result.with_patterns(12)
        return found.clusters.loc[ids, level].to_numpy(int)

    def bits(found):
        return annotation_bits(ids, found, gene_sets)

    tree = ward(values)
    scores = [
        bits(labels(default)),
        bits(fcluster(tree, k, "maxclust")),
        bits(KMeans(k, n_init=3, random_state=0).fit_predict(values)),
        bits(fcluster(ward(half_whitened(values)), k, "maxclust")),
        bits(labels(fixed)),
        bits(fcluster(tree, fixed.n_clusters, "maxclust")),
    ]
    data = default.model._data
    kept = np.flatnonzero(np.random.default_rng(0).random(len(data)) < 0.9)
    part = vmlmm.MLMM(covariance="auto", random_state=0).fit(data._take(kept))
    best = explained(curves, KMeans(12, n_init=10, random_state=0).fit_predict(curves))
    repeats = [
        *(ari(labels(default, level), labels(other, level)) for level in ("cluster", "pattern")),
        ari(default.model.labels_[kept], part.labels_),
        ari(default.model.pattern_labels(12)[kept], part.pattern_labels(12)),
        *(explained(curves, labels(result, "pattern")) / best for result in (default, fixed)),
    ]
    return (k, fixed.n_clusters), np.array(scores), np.array(repeats)


def report(names):
    found = {name: measure(name) for name in names}
    print(
        "| Table | k | vmlmm | Ward | k-means | Ward, half-whitened | Fixed: k | bits | Ward at that k |\n|"
        + "---|" * 9
    )
    for name, ((k, fixed_k), scores, _) in found.items():
        cells = [f"{score:.3f}" for score in scores]
        print(f"| {name} | {k} | {' | '.join(cells[:4])} | {fixed_k} | {' | '.join(cells[4:])} |")
    ratios = np.exp(
        np.mean([np.log(scores / scores[[1, 1, 1, 1, 5, 5]]) for _, scores, _ in found.values()], axis=0)
    )
    cells = [f"{ratio:.2f}" for ratio in ratios]
    print(f"| Geometric mean, against Ward | | {' | '.join(cells[:4])} | | {' | '.join(cells[4:])} |\n")
    print(
        "| Table | Two seeds: clusters | patterns | 90% of genes: clusters | patterns "
        "| Explained | Explained, fixed |"
    )
    print("|" + "---|" * 7)
    rows = {name: repeats for name, (_, _, repeats) in found.items()}
    for name, repeats in (rows | {"Mean": np.mean(list(rows.values()), axis=0)}).items():
        print(f"| {name} | {' | '.join(f'{value:.2f}' for value in repeats)} |")
    print(flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", vmlmm.DataWarning)
    for names in [sys.argv[1:]] if sys.argv[1:] else [TABLES, PARTS]:
        report(names)
