"""Draws from the model, with the paper's simulation study as a ready case."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from vmlmm._data.data import Data, Rows
from vmlmm._model.settings import generator
from vmlmm._utils.arrays import Floats, Ints
from vmlmm._utils.checks import matrix, numbers, real_number, whole_number
from vmlmm._utils.errors import InputError

__all__ = ["Simulation", "draw", "paper_study"]

# Size, β (cosine, sine) and the variances of a, b and the errors, as fitted to Spellman's yeast data.
_PAPER_CLUSTERS = (
    (43, 0.2998, 0.0728, 0.00242, 0.29597, 0.1796),
    (48, -0.3173, 0.0406, 0.0014, 0.02628, 0.04907),
    (85, 0.0908, -0.046, 0.001, 0.01343, 0.03942),
    (49, 0.0499, 0.1436, 0.00152, 0.02568, 0.07052),
    (65, -0.2173, -0.1813, 0.00123, 0.03008, 0.05587),
    (77, -0.0823, 0.0464, 0.00108, 0.01267, 0.04353),
    (8, -0.4922, 0.4225, 0.00418, 0.11604, 0.01453),
    (21, -0.6041, 0.0574, 0.00261, 0.07193, 0.03874),
    (18, -0.2629, -0.8416, 0.00417, 0.3688, 0.13718),
    (15, -0.8762, -0.0971, 0.00476, 0.17959, 0.16378),
    (34, -0.1695, 0.2765, 0.00352, 0.30507, 0.34197),
    (36, -0.4847, 0.3035, 0.00172, 0.0677, 0.06647),
)
_PAPER_PERIOD = 53.0


@dataclass(frozen=True)
class Simulation:
    """Simulated units and the truth behind them.

    Attributes
    ----------
    data : Data
    labels : array of shape (n,)
    beta, b : arrays of shape (k, p) and (k, s₂)
    Y, times : arrays or None
        The units × samples matrix if there is one, and for the paper's study its times in minutes.

    Examples
    --------
    >>> from vmlmm import simulate
    >>> study = simulate.paper_study(random_state=0)
    >>> study.labels.shape, study.beta.shape, study.b.shape
    ((499,), (12, 2), (12, 18))
    """

    data: Data
    labels: Ints
    beta: Floats
    b: Floats
    Y: Floats | None
    times: Floats | None = None


def draw(
    labels: ArrayLike,
    *,
    beta: ArrayLike,
    X: ArrayLike,
    W: ArrayLike | None = None,
    V: ArrayLike | None = None,
    blocks: ArrayLike | None = None,
    indptr: ArrayLike | None = None,
    U: ArrayLike | None = None,
    variance_a: ArrayLike = 1.0,
    variance_b: ArrayLike = 1.0,
    error_variance: ArrayLike = 1.0,
    df: float = math.inf,
    missing: float = 0.0,
    random_state: int | np.random.Generator | None = None,
) -> Simulation:
    """Draw units from the model.

    Parameters
    ----------
    labels : integers of shape (n,), or probabilities of shape (n, k)
        Each unit's cluster, or the mixture weights to draw it from.
    beta : array of shape (k, p)
    X, W, V, blocks, U
        As for `Data.from_matrix` or, with `indptr`, as for `Data`.
    variance_a, variance_b, error_variance : a number, or one per cluster
        `error_variance` may also have shape (k, g).
    df : float
        Student-t degrees of freedom of the unit effects and errors.
    missing : float
        The probability that an observation is left out.

    Examples
    --------
    Two units that rise and one that falls, with little noise:

    >>> from vmlmm import simulate
    >>> X = [[1.0], [2.0], [3.0]]
    >>> simulate.draw([0, 0, 1], beta=[[1], [-1]], X=X, error_variance=1e-4, random_state=0).Y.round()
    array([[ 1.,  2.,  3.],
           [ 1.,  2.,  3.],
           [-1., -2., -3.]])
    """
    rng = generator(random_state)
    df = real_number(df, "df", "positive", lambda x: x > 0)
    missing = real_number(missing, "missing", "from 0 to 1", lambda x: 0 <= x <= 1)
    rows = Rows.checked(X, W, V, blocks, None, "sample" if indptr is None else "observation")
    fixed = matrix(beta, "beta", None, "cluster")
    k = len(fixed)
    if fixed.shape[1] != rows.X.shape[1]:
        raise InputError(f"beta has {fixed.shape[1]} columns, but X has {rows.X.shape[1]}")
    z = _labels(labels, k, rng)
    b = _spread(variance_b, "variance_b", k, 1) * rng.standard_normal((k, rows.V.shape[1]))
    a = _spread(variance_a, "variance_a", k, 1)[z] * rng.standard_normal((len(z), rows.W.shape[1]))
    noise = _spread(error_variance, "error_variance", k, rows.n_blocks)[:, rows.blocks]
    scale = np.ones(len(z)) if df == math.inf else rng.gamma(df / 2, 2 / df, len(z)) ** -0.5
    means = np.hstack([fixed, b]) @ rows.Z.T
    if indptr is None:
        y = rng.standard_normal((len(z), len(rows.X)))
        y *= noise[z]
        y += a @ rows.W.T
        y *= scale[:, None]
        y += means[z]
    else:
        sizes = np.diff(Data(np.zeros(len(rows.X)), indptr, X=np.ones(len(rows.X))).indptr)
        if len(sizes) != len(z):
            raise InputError(f"indptr has {len(sizes)} units, but labels has {len(z)}")
        unit, row = np.repeat(np.arange(len(z)), sizes), np.arange(len(rows.X))
        y = noise[z[unit], row] * rng.standard_normal(len(row)) + (rows.W * a[unit]).sum(axis=1)
        y = y * scale[unit] + means[z[unit], row]
    if missing:
        y[rng.random(y.shape) < missing] = np.nan
    if indptr is None:
        return Simulation(Data.from_matrix(y, X=X, W=W, V=V, blocks=blocks, U=U), z, fixed, b, y)
    return Simulation(Data(y, indptr, X=X, W=W, V=V, blocks=blocks, U=U), z, fixed, b, None)


def paper_study(
    *,
    n_units: int = 499,
    df: float = math.inf,
    missing: float = 0.0,
    random_state: int | np.random.Generator | None = None,
) -> Simulation:
    """The paper's study: 12 clusters of cell-cycle genes at 18 times, in its design.

    Other `n_units` keep the clusters' proportions. The other arguments are as in `draw`.

    Examples
    --------
    >>> from vmlmm import simulate
    >>> study = simulate.paper_study(n_units=100, random_state=0)
    >>> study.Y.shape, study.times[:3].tolist()
    ((100, 18), [0.0, 7.0, 14.0])
    """
    rng, table, times = generator(random_state), np.array(_PAPER_CLUSTERS), np.linspace(0.0, 119.0, 18)
    n_units = whole_number(n_units, "n_units", 1)
    labels = np.searchsorted(np.cumsum(table[:, 0]), (np.arange(n_units) + 0.5) / n_units * table[:, 0].sum())
    angle = 2 * np.pi * times / _PAPER_PERIOD
    found = draw(
        rng.permutation(labels),
        beta=table[:, 1:3],
        X=np.column_stack([np.cos(angle), np.sin(angle)]),
        W=np.ones((18, 1)),
        V=np.eye(18),
        variance_a=table[:, 3],
        variance_b=table[:, 4],
        error_variance=table[:, 5],
        df=df,
        missing=missing,
        random_state=rng,
    )
    return Simulation(found.data, found.labels, found.beta, found.b, found.Y, times)


def _labels(labels: ArrayLike, k: int, rng: np.random.Generator) -> Ints:
    array = numbers(labels, "labels")
    if array.ndim == 2 and array.shape[1] == k and (array >= 0).all() and np.allclose(array.sum(axis=1), 1):
        return np.asarray((array.cumsum(axis=1)[:, :-1] < rng.random((len(array), 1))).sum(axis=1))
    if array.ndim != 1 or not np.isin(array, np.arange(k)).all():
        raise InputError(f"labels must be integers from 0 to {k - 1}, or rows of {k} probabilities")
    return array.astype(np.int64)


def _spread(variance: ArrayLike, name: str, k: int, width: int) -> Floats:
    """Standard deviations of shape (k, width)."""
    array = numbers(variance, name)
    if array.shape not in ((), (k,), (k, width)) or not ((array >= 0) & (array < math.inf)).all():
        raise InputError(f"{name} must be a variance, or one for each of {k} clusters")
    return np.sqrt(np.broadcast_to(array[:, None] if array.ndim == 1 else array, (k, width)))
