"""The Student-t degrees of freedom."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from vmlmm._inference.engine import Engine
from vmlmm._inference.runs import Fit
from vmlmm._utils.arrays import Floats

LADDER = 2.0 ** np.arange(1, 8.01, 0.125)  # 2 to 256, then Gaussian
WORTHWHILE = 0.5  # nats
CAUTIOUS_DF = 4.0


def tune_df(engine: Engine, fit: Fit, rounds: int = 1) -> Fit:
    """Move ν to where the units' misfits put it, if that raises the evidence."""
    for _ in range(rounds):
        df = propose_df(engine.misfit(fit), fit.mixture.df)
        if df == fit.mixture.df:
            break
        # In a crowd the next rounds go on from here, so the first sweeps need only show the way.
        sweeps = min(2, engine.stop.max_sweeps) if engine.shortcuts.crowded(fit.k) else engine.stop.max_sweeps
        new = engine.converge(replace(fit.mixture, df=df), max_sweeps=sweeps)
        if new.evidence <= fit.evidence:
            break
        fit = new
    return fit


def propose_df(histogram: Floats, current: float) -> float:
    """The ν that maximises the bound's terms in Δ, jointly with a common rescaling of the variances."""
    count, n, distance = histogram.T
    total = count @ n
    df = np.r_[LADDER, min(current, LADDER[-1])][:, None]
    scale = np.ones_like(df)
    for _ in range(5):
        weight = (df + n) / (df + distance / scale)
        scale = ((weight * distance) @ count / (weight @ count) * count.sum() / total)[:, None] + 1e-12
    sizes, of_size = np.unique(n, return_inverse=True)
    constants = special.gammaln((df + sizes) / 2) - special.gammaln(df / 2) - sizes / 2 * np.log(df / 2)
    heights = (
        constants @ np.bincount(of_size, count)
        - ((df + n) / 2 * np.log1p(distance / (scale * df))) @ count
        - total / 2 * np.log(scale[:, 0])
    )
    gaussian = -total / 2 * (1 + np.log(count @ distance / total + 1e-12))
    best = int(heights[:-1].argmax())
    if gaussian + WORTHWHILE >= heights[best] or (best == len(LADDER) - 1 and gaussian > heights[best - 1]):
        return math.inf if gaussian > heights[-1] else current
    now = gaussian if current == math.inf else heights[-1]
    return (
        float(LADDER[best])
        if heights[best] > now + (2 if current == math.inf else 1) * WORTHWHILE
        else current
    )
