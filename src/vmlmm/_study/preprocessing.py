"""From raw values to the values that are clustered, in a way that can be repeated on new data."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from vmlmm._study.adjustment import check_confounding, remove_effects
from vmlmm._study.counts import CountScale, fit_counts
from vmlmm._study.factors import Factor
from vmlmm._study.notes import Notes
from vmlmm._study.selection import Selection, fit_selection
from vmlmm._study.study import Study
from vmlmm._utils.arrays import Bools
from vmlmm._utils.checks import real_number, whole_number
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import counted

Scale = Literal["none", "center", "zscore"]


@dataclass(frozen=True)
class Preparation:
    """Everything that was learned from the training values."""

    counts: CountScale | None
    selection: Selection | None
    scale: Scale


class Prepared(NamedTuple):
    """The units to cluster, and for each row of the input the reason it was left out, or "".

    `screened` holds the usable units, transformed and adjusted, but neither selected nor scaled.
    """

    study: Study
    reasons: NDArray[np.object_]
    screened: Study


class _Sieve:
    """A study from which units drop out, each with its reason."""

    def __init__(self, study: Study, factors: Sequence[Factor]) -> None:
        self.study, self.factors = study, factors
        self.reasons = np.full(len(study.ids), "", dtype=object)

    def drop(self, mask: Bools, reason: str) -> None:
        self.reasons[self.study.rows[mask]] = reason
        self.study = self.study.take(~mask)

    def screen(self, raw: Study, counts: CountScale | None, scale: Scale) -> None:
        """Transform counts, remove the factors' effects, and drop the units that cannot be used."""
        constant = np.zeros(len(self.reasons), dtype=bool)
        constant[raw.rows] = _is_constant(raw)
        self.drop(self.study.lengths == 0, "no observations")
        if counts:
            samples = counted(counts.min_samples, "sample")
            self.drop(
                counts.is_low(self.study), f"low counts: needs {counts.min_count:g} or more in {samples}"
            )
            self.study = counts.stabilize(self.study)
        self.study = remove_effects(self.study, self.factors)
        if scale != "none":
            self.drop(self.study.lengths == 1, "one observation: cannot be centred")
        if scale == "zscore":
            # Equal raw counts differ once normalised, but only by the size factors.
            self.drop(constant[self.study.rows] | _is_constant(self.study), "constant: cannot be z-scored")

    def finish(self, selection: Selection | None, scale: Scale, notes: Notes) -> Prepared:
        screened = self.study
        if selection and len(self.study.ids):
            self.drop(selection.rejects(self.study, self.factors), "not selected: changes too little")
        for reason, n in Counter(self.reasons[self.reasons != ""]).items():
            notes.add(f"Left out {counted(n, 'unit')} ({reason}).")
        return Prepared(_rescale(self.study, scale), self.reasons, screened)


def fit_preparation(
    study: Study,
    factors: Sequence[Factor],
    notes: Notes,
    *,
    counts: bool,
    scale: Scale | None,
    min_count: float,
    top: int | None,
    fdr: float | None,
) -> tuple[Preparation, Prepared]:
    """Learn the preparation from a study, and apply it."""
    if scale is None:
        scale = "zscore" if counts else "none"
    _check_options(scale, min_count, top, fdr)
    check_confounding(study, factors, notes, refuse=True)
    count_scale, values = fit_counts(study, min_count, notes) if counts else (None, study)
    sieve = _Sieve(values, factors)
    sieve.screen(study, count_scale, scale)
    selection = None
    if (top is not None or fdr is not None) and len(sieve.study.ids):
        selection = fit_selection(sieve.study, factors, top, fdr, notes)
    prepared = sieve.finish(selection, scale, notes)
    if not len(prepared.study.ids):
        reasons = "; ".join(f"{n:,} {reason}" for reason, n in Counter(prepared.reasons).most_common())
        raise InputError(f"no unit is left to cluster ({reasons})")
    if scale != "none":
        notes.add(f"Each unit is {'centred' if scale == 'center' else 'z-scored'}.")
    return Preparation(count_scale, selection, scale), prepared


def repeat_preparation(
    preparation: Preparation, study: Study, factors: Sequence[Factor], notes: Notes
) -> Prepared:
    """Prepare new data with the training data's size factors, transform and thresholds."""
    counts = preparation.counts
    check_confounding(study, factors, notes, refuse=False)
    sieve = _Sieve(counts.normalize(study, notes) if counts else study, factors)
    sieve.screen(study, counts, preparation.scale)
    return sieve.finish(preparation.selection, preparation.scale, notes)


def _check_options(scale: str, min_count: object, top: object, fdr: object) -> None:
    if scale not in get_args(Scale):
        raise InputError(f"scale must be 'none', 'center' or 'zscore', not {scale!r}")
    real_number(min_count, "min_count", "a number of 0 or more", lambda x: 0 <= x < np.inf)
    if top is not None:
        whole_number(top, "top", 1)
    if fdr is not None:
        real_number(fdr, "fdr", "above 0 and at most 1", lambda x: 0 < x <= 1)


def _is_constant(study: Study) -> Bools:
    high, low = study.reduce(np.maximum, study.y), study.reduce(np.minimum, study.y)
    return np.asarray(high - low <= 1e-13 * np.abs(high))


def _rescale(study: Study, scale: Scale) -> Study:
    if scale == "none":
        return study
    y = study.y - study.spread(study.means(study.y))
    if scale == "zscore":
        y /= study.spread(study.reduce(np.maximum, np.abs(y)))  # so that no square overflows or vanishes
        y /= study.spread(np.sqrt(study.sums(y**2) / (study.lengths - 1)))
    return replace(study, y=y)
