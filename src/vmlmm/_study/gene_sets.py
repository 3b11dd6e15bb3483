"""Which of a study's genes are in which gene sets."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vmlmm._study.annotations import annotations_of
from vmlmm._study.notes import Notes
from vmlmm._study.prepared import PreparedStudy
from vmlmm._table.gene_sets import GeneSets, GeneSetSource, read_gene_sets
from vmlmm._utils.arrays import Ints
from vmlmm._utils.wording import counted, listing, quoted

_FEW = 0.1  # of the clustered genes
_NUMBERED_IDS = re.compile(r"entrez|ncbi|id$", re.IGNORECASE)


@dataclass(frozen=True, eq=False, kw_only=True)
class MatchedSets:
    """The sets that hold a clustered gene. The *background* is the distinct clustered genes in any set.

    Attributes
    ----------
    source : str
    terms, names : arrays of shape (sets,)
    genes : array of shape (n,)
        Each clustered unit's number in the background, or -1.
    pair_terms, pair_genes : arrays
        The numbers of a set and of one of its genes.
    notes : Notes
    """

    source: str
    terms: NDArray[np.object_]
    names: NDArray[np.object_]
    genes: Ints
    pair_terms: Ints
    pair_genes: Ints
    notes: Notes

    @property
    def n_background(self) -> int:
        return int(self.genes.max(initial=-1)) + 1


def match_gene_sets(source: GeneSetSource, prepared: PreparedStudy) -> MatchedSets:
    """Read the sets, and find their genes among the ids or, if few are there, in an annotation column."""
    notes = Notes()
    with notes.listening():
        sets = read_gene_sets(source, encoding=prepared.settings.get("encoding"))
    ways = list(_ways_to_match(sets, prepared))
    found = [labels[labels.isin(pairs["gene"])].nunique() for _, labels, pairs in ways]
    by_id = max(n for n, (column, *_) in zip(found, ways, strict=True) if column is None)
    enough = _FEW * len(set(prepared.study.ids))
    best = found.index(by_id if by_id >= enough else max(found))
    column, labels, pairs = ways[best]

    background = pd.Index(labels[labels.isin(pairs["gene"])].unique())
    kept = pairs[pairs["gene"].isin(background)]
    pair_terms, terms = pd.factorize(kept["term"].to_numpy())
    by = "id" if column is None else f"the column {quoted(column)}"
    notes.add(
        f"Gene sets from {sets.source}: {counted(len(terms), 'set')} with {len(background):,} of the "
        f"{counted(len(labels), 'clustered gene')}, matched by {by}."
    )
    if len(background) < enough:
        strays = pairs["gene"][~pairs["gene"].isin(labels)]
        notes.warn(
            f"only {len(background):,} of the {counted(len(labels), 'clustered gene')} are in any gene set, "
            f"and enrichment is tested among those alone: the table has ids such as "
            f"{listing(labels[~labels.isin(background)].unique()[:3])}, and the sets have "
            f"{listing((strays if len(strays) else pairs['gene']).unique()[:3])}"
        )
    # A regulon is named for a gene, and may repeat that name as its description.
    described = pd.Series([name for term, name in sets.names.items() if name != term], dtype=object)
    if len(lost := described[described.isin(labels)]) > len(terms) / 2:
        notes.warn(
            f"the second column of {sets.source} holds genes such as {quoted(lost.iloc[0])}, "
            "but a GMT file has a description there, so they are not counted as members"
        )
    return MatchedSets(
        source=sets.source,
        terms=terms,
        names=np.array([sets.names.get(term, term) for term in terms], dtype=object),
        genes=background.get_indexer(pd.Index(labels)).astype(np.int64),
        pair_terms=pair_terms.astype(np.int64),
        pair_genes=background.get_indexer(pd.Index(kept["gene"])).astype(np.int64),
        notes=notes,
    )


def _ways_to_match(
    sets: GeneSets, prepared: PreparedStudy
) -> Iterator[tuple[str | None, "pd.Series[str]", pd.DataFrame]]:
    """The annotation column or None for the ids, its labels of the clustered units, and the pairs."""
    columns: dict[str | None, pd.Series[str]] = {None: pd.Series(prepared.study.ids, dtype=object)}
    for name, cells in annotations_of(prepared).iloc[prepared.study.rows].items():
        # Lengths and positions would match Entrez ids by chance.
        if _NUMBERED_IDS.search(str(name)) or not any(cell.isdigit() for cell in cells.iloc[:200]):
            columns[str(name)] = cells
    for column, labels in columns.items():
        yield column, labels, sets.pairs
        if sets.reversible:
            yield column, labels, sets.pairs.set_axis(["gene", "term"], axis=1)
