"""Finding the patterns of a prepared study, and finding them again in resamples of its genes."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from vmlmm._kernels.threads import single_threaded_blas, thread_count
from vmlmm._model.bootstrap import best_jaccard, overlap_table, resample
from vmlmm._model.estimator import MLMM
from vmlmm._model.settings import generator
from vmlmm._patterns.mixture import Directions, ShapeFit, ShapeMixture
from vmlmm._patterns.number import MOST_READABLE
from vmlmm._patterns.search import QUICK, THOROUGH, Effort, ShapeSearch
from vmlmm._results.clustering import Clustering
from vmlmm._study.design.points import points_design
from vmlmm._study.notes import Notes
from vmlmm._study.patterns import Numbers, Patterns, PatternSet, memberships
from vmlmm._study.prepared import PreparedStudy
from vmlmm._utils.arrays import Bools, Floats, Ints, evenly
from vmlmm._utils.refits import side_by_side

_MOST_GENES, _MOST_CELLS = 20_000, 1_000_000  # of those that change, and as many of all
_LEAST_FLAT = 0.01  # a smaller share of the genes does not take one of the patterns that a reader is given


class PatternFinder:
    """It sees a sample of the genes, and more of those that change if they are rare."""

    def __init__(
        self, prepared: PreparedStudy, seed: int, n_threads: int, among: Bools | None = None
    ) -> None:
        study, changes = prepared.study, prepared.changes
        assert changes is not None
        self._prepared, self._seed, self._n_threads = prepared, seed, n_threads
        among = np.ones(len(study.ids), dtype=bool) if among is None else among
        likely, most = changes.likely & among, min(_MOST_GENES, _MOST_CELLS // study.n_points)
        self._any_changes = bool(likely.any())
        keep, stands_for = np.zeros(len(among), dtype=bool), np.zeros(len(among))
        for kind in (np.flatnonzero(likely), np.flatnonzero(among & ~likely)):
            some = kind[evenly(len(kind), most)]
            keep[some], stands_for[some] = True, len(kind) / max(len(some), 1)
        study, self._changes, self._stands_for = study.take(keep), changes.take(keep), stands_for[keep]
        self._levels = study.means(study.y)
        self._curves, self._replicates = study.centred_curves()
        self.genes = Directions.of(self._curves, self._replicates, self._changes.variance, self._changes.flat)
        self.rows = np.flatnonzero(keep)

    @cached_property
    def _search(self) -> ShapeSearch:
        """If nothing changes, a number of patterns that is asked for divides all genes."""
        if not self._any_changes:
            return ShapeSearch(self.genes.all_changing(), self._changes.sure, self._seed, self._n_threads)
        likely = np.flatnonzero(self._changes.likely)
        return ShapeSearch(self.genes.take(likely), self._changes.sure[likely], self._seed, self._n_threads)

    def find(self, notes: Notes) -> tuple[Patterns, int]:
        """The sets of up to a dozen patterns, with the default one; and the size of that."""
        default = self._default(notes)
        has_flat = default.has_flat and self._any_changes
        others = (
            self.of_size(n, QUICK, has_flat=has_flat)
            for n in range(MOST_READABLE, 0, -1)
            if n != len(default)
        )
        sets = {len(each): each for each in (*others, default)}
        grid = points_design(self._prepared.study, self._prepared.recipe.design.starts)
        return Patterns(grid, tuple(sets[n] for n in sorted(sets))), len(default)

    def _default(self, notes: Notes) -> PatternSet:
        if not self._any_changes:
            means, errors = self._mean_curves(np.zeros(len(self.genes), dtype=np.int64), 1)
            return PatternSet((), (), 1.0, 1.0, True, 0, means, errors)
        common = self._search.best(self._search.default_size(), THOROUGH)
        fit = self._search.with_rare_shapes(common)
        if not fit.settled:
            notes.warn("the patterns had not converged when their fit stopped")
        is_flat = self._labels(fit.mixture, has_flat=True) == len(fit.mixture)
        has_flat = bool(np.average(is_flat, weights=self._stands_for) >= _LEAST_FLAT)
        return self._as_set(fit.mixture, has_flat=has_flat, n_rare=len(fit.mixture) - len(common.mixture))

    def of_size(self, n: int, effort: Effort, *, has_flat: bool) -> PatternSet:
        """With n patterns, or fewer if the genes have no more. A single pattern holds every gene."""
        has_flat = has_flat and n > 1
        return self._as_set(self._search.best(n - has_flat, effort).mixture, has_flat=has_flat, n_rare=0)

    def labels_like(self, other: PatternSet) -> Ints:
        """The patterns of `rows`, from a search for as many shapes as `other` has."""
        if not other.shapes or (other.has_flat and not self._any_changes):
            return np.zeros(len(self.rows), dtype=np.int64)
        fit: ShapeFit = self._search.best(max(len(other.shapes) - other.n_rare, 1), THOROUGH)
        fit = self._search.with_rare_shapes(fit) if other.n_rare else fit
        return self._labels(fit.mixture, has_flat=other.has_flat)

    def _labels(self, mixture: ShapeMixture, *, has_flat: bool) -> Ints:
        return np.asarray(
            memberships(mixture, self.genes, has_flat=has_flat, n_threads=self._n_threads).argmax(axis=1)
        )

    def _as_set(self, mixture: ShapeMixture, *, has_flat: bool, n_rare: int) -> PatternSet:
        """Numbered by size, without any shape that no gene has, and with the curves of their members."""
        k, labels = len(mixture), self._labels(mixture, has_flat=has_flat)
        sizes = np.bincount(labels, self._stands_for, k + 1)[:k]
        order = np.argsort(-sizes, kind="stable")[: max(np.count_nonzero(sizes), 1)]
        number = np.full(k + 1, len(order))
        number[order] = np.arange(len(order))
        shapes, weights = _numbers(mixture.shapes[order]), tuple(mixture.weights[order].tolist())
        means, errors = self._mean_curves(number[labels], len(order) + has_flat)
        return PatternSet(shapes, weights, mixture.stray, mixture.spread, has_flat, n_rare, means, errors)

    @cached_property
    def _moments(self) -> Floats:
        """What each gene adds to the sums of `_mean_curves`."""
        seen, curves = self._replicates > 0, np.nan_to_num(self._curves)
        noise = self._changes.variance / self._replicates.mean(axis=1)
        return np.column_stack([seen, curves, curves**2, np.ones(len(noise)), self._levels, noise])

    def _mean_curves(self, labels: Ints, n: int) -> tuple[Numbers, Numbers]:
        """Each pattern's mean level plus its mean centred curve, and the standard error of the latter."""
        sums = ((labels == np.arange(n)[:, None]) * self._stands_for) @ self._moments
        counts, totals, squares = np.split(sums[:, :-3], 3, axis=1)
        level, noise = (sums[:, -2:] / np.maximum(sums[:, [-3]], 1)).T[:, :, None]
        counts = np.maximum(counts, 1)
        # A gene's own noise stands in for the scatter that a single member cannot show.
        scatter = np.maximum(squares - totals**2 / counts, 0) + noise
        return _numbers(level + totals / counts), _numbers(np.sqrt(scatter) / counts)


def _numbers(rows: Floats) -> Numbers:
    return tuple(map(tuple, rows.tolist()))


def _finder(prepared: PreparedStudy, model: MLMM) -> PatternFinder:
    return PatternFinder(
        prepared, int(generator(model.random_state).integers(2**62)), thread_count(model.n_threads)
    )


def with_own_patterns(prepared: PreparedStudy, model: MLMM) -> PreparedStudy:
    """A study of genes with its patterns in its recipe, at their default number. The model lends its seed."""
    with single_threaded_blas():
        patterns, n = _finder(prepared, model).find(prepared.notes)
    return replace(prepared, recipe=replace(prepared.recipe, patterns=patterns, n_patterns=n))


def with_set_of(n: int, prepared: PreparedStudy, model: MLMM) -> PreparedStudy:
    """The study that patterns were found in, with a set of n if that is more than it has."""
    patterns = prepared.recipe.patterns
    if patterns is None or n <= MOST_READABLE or len(patterns.nearest(n)) == n:
        return prepared
    largest = patterns.sets[-1]
    with single_threaded_blas():
        found = _finder(prepared, model).of_size(n, QUICK, has_flat=largest.has_flat and bool(largest.shapes))
    sets = {len(each): each for each in (found, *patterns.sets)}
    patterns = replace(patterns, sets=tuple(sets[size] for size in sorted(sets)))
    return replace(prepared, recipe=replace(prepared.recipe, patterns=patterns))


def pattern_overlaps(clustering: Clustering, chosen: PatternSet, n_refits: int) -> pd.DataFrame:
    """`Stability.patterns`, from searches on resamples of the genes."""
    labels, model = clustering.pattern_labels, clustering.model

    def refit(seed: int, n_threads: int) -> Floats:
        drawn = np.zeros(len(labels), dtype=bool)
        drawn[resample(len(labels), np.random.default_rng(seed))] = True
        with single_threaded_blas():
            finder = PatternFinder(clustering.prepared, seed, n_threads, drawn)
            return best_jaccard(labels[finder.rows], len(chosen), finder.labels_like(chosen))

    seeds = generator(model.random_state).integers(2**62, size=n_refits).tolist()
    overlaps = side_by_side(refit, seeds, thread_count(model.n_threads))
    return overlap_table(np.array(overlaps), labels, "pattern")
