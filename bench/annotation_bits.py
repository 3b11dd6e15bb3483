"""How much a clustering tells about gene function."""

import gzip

import numpy as np
import pandas as pd
from scipy import sparse

SMOOTHING = (1, 3, 10, 30, 100, 300, 1e3, 1e4, 1e6)


def read_gmt(path):
    with gzip.open(path, "rt") as lines:
        return {name: genes for name, _, *genes in (line.rstrip("\n").split("\t") for line in lines)}


def annotation_bits(ids, labels, gene_sets):
    """Bits saved for each (gene, set) pair when a gene's sets are predicted from the rest of its cluster.

    Each gene is left out of its own prediction, so a random clustering scores about zero at any k.
    Only sets with 5 to 500 of the clustered genes count, and only genes in such a set.
    """
    index = pd.Index(ids)
    sets = [np.setdiff1d(index.get_indexer(genes), -1) for genes in gene_sets.values()]
    sets = [genes for genes in sets if 5 <= len(genes) <= 500]
    size = np.array([len(genes) for genes in sets])
    annotated, gene = np.unique(np.concatenate(sets), return_inverse=True)
    cluster, n = pd.factorize(np.asarray(labels)[annotated])[0], len(annotated)
    hits = sparse.coo_array(
        (np.ones(len(gene)), (cluster[gene], np.repeat(np.arange(len(sets)), size)))
    ).toarray()
    members = np.bincount(cluster)[:, None]

    def log_likelihood(count, total, prior):
        """Of the `count` genes of each cluster that are among the `total` in a set, or outside it."""
        chance = (count - 1 + prior * (total - 1) / (n - 1)) / (members - 1 + prior)
        return (count * np.log(np.maximum(chance, 1e-300))).sum(axis=0)

    best = np.max(
        [log_likelihood(hits, size, a) + log_likelihood(members - hits, n - size, a) for a in SMOOTHING],
        axis=0,
    )
    blind = size * np.log((size - 1) / (n - 1)) + (n - size) * np.log((n - size - 1) / (n - 1))
    return float((best - blind).sum() / size.sum() / np.log(2))
