"""How well clusters and patterns survive resampling of the units."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vmlmm._data.data import Data
from vmlmm._kernels.threads import thread_count
from vmlmm._model.estimator import MLMM
from vmlmm._model.settings import generator
from vmlmm._utils.arrays import Bools, Floats, Ints
from vmlmm._utils.checks import whole_number
from vmlmm._utils.errors import InputError
from vmlmm._utils.progress import counting
from vmlmm._utils.refits import side_by_side

MOST_SIDE_BY_SIDE = 2_000_000  # observations. A larger refit keeps all threads busy, and needs the memory


@dataclass(frozen=True)
class Stability:
    """The outcome of `bootstrap`.

    Attributes
    ----------
    clusters, patterns : DataFrame
        A row for each, with its `size`, its mean `jaccard` index with the closest group of a refit,
        and `recovered`, the share of refits in which that index was above one half.
    n_components : array
        The number of components in each refit.
    stayed : array
        For each unit, the share of refits in which it stayed with its cluster.
    """

    clusters: pd.DataFrame
    patterns: pd.DataFrame
    n_components: Ints
    stayed: Floats | None = None  # None in what earlier releases saved


def bootstrap(
    model: MLMM,
    data: Data | ArrayLike | None = None,
    *,
    n_resamples: int = 20,
    patterns: int | None = None,
    executor: Executor | None = None,
    random_state: int | np.random.Generator | None = None,
) -> Stability:
    """Search again on resamples of the units, and see how much of each cluster and pattern comes back.

    A unit that is drawn several times enters once, since exact copies would make clusters of their own.

    Parameters
    ----------
    model : MLMM
        Fitted. The refits use its settings.
    data : optional
        By default what the model was fitted to. A loaded model needs it.
    patterns : int, optional
        By default `model.n_patterns_`.
    executor : concurrent.futures.Executor, optional
        Runs the refits, which otherwise share the model's threads. The result does not depend on it.

    Examples
    --------
    >>> import numpy as np
    >>> from vmlmm import MLMM, bootstrap
    >>> rising = np.linspace(-1, 1, 6)
    >>> Y = np.repeat([rising, -rising], [30, 20], axis=0) + np.random.default_rng(0).normal(0, 0.1, (50, 6))
    >>> bootstrap(MLMM(random_state=0).fit(Y), n_resamples=3, random_state=0).clusters["jaccard"].tolist()
    [1.0, 1.0]
    """
    groups = model.component_patterns(patterns)
    units = model._data if data is None else model._new_data(data)
    if units is None:
        raise InputError("a loaded model holds no observations: pass them as data")
    labels = model.labels_ if data is None else model.predict(units)
    seeds = generator(random_state).integers(2**62, size=whole_number(n_resamples, "n_resamples", 1)).tolist()
    arguments = {**model.get_params(), "checkpoint": None, "progress": False, "random_state": None}
    refit = partial(_refit, units, arguments, labels, groups)
    if executor is not None:
        futures = [executor.submit(refit, seed, model.n_threads) for seed in seeds]
        refits = [future.result() for future in counting(futures, "refits", model.progress)]
    elif units.n_observations > MOST_SIDE_BY_SIDE:
        refits = [refit(seed, model.n_threads) for seed in counting(seeds, "refits", model.progress)]
    else:
        refits = side_by_side(refit, seeds, thread_count(model._settings().n_threads), model.progress)
    by_cluster, by_pattern, n_components, stayed = map(np.array, zip(*refits, strict=True))
    return Stability(
        overlap_table(by_cluster, labels, "cluster"),
        overlap_table(by_pattern, groups[labels], "pattern"),
        n_components,
        stayed.mean(axis=0),
    )


def resample(n: int, rng: np.random.Generator) -> Ints:
    return np.unique(rng.integers(n, size=n))


def _refit(
    data: Data, arguments: dict[str, Any], labels: Ints, groups: Ints, seed: int, n_threads: int | None
) -> tuple[Floats, Floats, int, Bools]:
    rng = np.random.default_rng(seed)
    drawn = resample(len(data), rng)
    refit = MLMM(**{**arguments, "random_state": rng, "n_threads": n_threads})
    if refit.n_components is not None:
        refit.n_components = min(refit.n_components, len(drawn))
    refit.fit(data._take(drawn))
    n_patterns, k, old = int(groups.max()) + 1, refit.n_components_, labels[drawn]
    by_pattern = best_jaccard(groups[old], n_patterns, refit.pattern_labels(min(n_patterns, k)))
    return best_jaccard(old, len(groups), refit.labels_), by_pattern, k, _stays(labels, refit.predict(data))


def _shared(old: Ints, n_old: int, new: Ints) -> Floats:
    both = np.zeros((n_old, new.max() + 1))
    np.add.at(both, (old, new), 1)
    return both


def _stays(old: Ints, new: Ints) -> Bools:
    """A unit stays if it goes with most of its cluster, or into a piece that is mostly of that cluster."""
    both = _shared(old, old.max() + 1, new)
    return np.asarray(((both == both.max(axis=1, keepdims=True)) | (2 * both > both.sum(axis=0)))[old, new])


def best_jaccard(old: Ints, n_old: int, new: Ints) -> Floats:
    """NaN for a group of which no unit was drawn."""
    both = _shared(old, n_old, new)
    sizes = both.sum(axis=1, keepdims=True)
    best = (both / np.maximum(1, sizes + both.sum(axis=0) - both)).max(axis=1)
    return np.where(sizes[:, 0] > 0, best, np.nan)


def overlap_table(jaccard: Floats, labels: Ints, name: str) -> pd.DataFrame:
    scores = pd.DataFrame(jaccard)
    columns = {
        "size": np.bincount(labels, minlength=jaccard.shape[1]),
        "jaccard": scores.mean(),
        "recovered": (scores > 0.5).sum() / scores.count(),
    }
    return pd.DataFrame(columns).rename_axis(name)
