"""What a cohort has beyond a design: outcomes on scales of their own, covariates to adjust for, series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from vmlmm._data.covariates import as_text
from vmlmm._data.series import OutcomeOptions, Series, SeriesOptions
from vmlmm._study.design.basis import FixedDesign
from vmlmm._study.design.cohort_options import CohortOptions, Effect
from vmlmm._study.design.covariates import Covariate, encode, read_values
from vmlmm._study.design.limits import check_outcome, piles, warn_of_codes
from vmlmm._study.notes import Notes
from vmlmm._study.samples.roles import find_column
from vmlmm._study.schema import Loaded
from vmlmm._study.study import Study, numeric_times
from vmlmm._table import is_blank, is_numeric_column
from vmlmm._utils.arrays import Floats, Int32s, Ints, thinned
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import listing

MOST_OUTCOMES, _MOST_EFFECTS = 30, 200
Choices = tuple[Literal["errors", "autocorrelation"], ...]
CHOICES: Choices = ("errors", "autocorrelation")


@dataclass(frozen=True)
class Outcome:
    """A condition's values are fitted as (y − centre)/scale, with the link that was asked for, and limits."""

    condition: str
    centre: float
    scale: float
    link: str = "identity"
    lowest: float | None = None
    highest: float | None = None

    def __post_init__(self) -> None:
        if self.scale <= 0:
            raise InputError(f"the scale of {self.condition!r} is malformed")

    @property
    def options(self) -> OutcomeOptions:
        def fitted(y: float | None) -> float | None:
            return None if y is None else (y - self.centre) / self.scale

        zero = (0.0 - self.centre) / self.scale
        return OutcomeOptions(self.link, fitted(self.lowest), fitted(self.highest), zero, self.scale)


@dataclass(frozen=True)
class Cohort:
    """Each outcome has its own effect of each covariate in `adjust` and `by_cluster`.

    `with_time` marks those of them, in that order, that are multiplied by time. `autocorrelation` is that
    which was asked for, and `choose` lists what is left to the evidence.
    """

    outcomes: tuple[Outcome, ...]
    adjust: tuple[Covariate, ...]
    autocorrelation: bool
    centred: bool
    by_cluster: tuple[Covariate, ...] = ()
    with_time: tuple[int, ...] = ()
    choose: Choices = ()
    limits_given: bool = False

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.adjust + self.by_cluster

    @property
    def labels(self) -> list[str]:
        """Of the `covariates`, as they are asked for."""
        return [each.name + ":time" * (i in self.with_time) for i, each in enumerate(self.covariates)]

    @property
    def scales_differ(self) -> bool:
        centres, scales = np.array([(outcome.centre, outcome.scale) for outcome in self.outcomes]).T
        return bool(scales.max() > 2 * scales.min() or np.ptp(centres) > 3 * scales.max())

    def outcome_of(self, conditions: "pd.Series[str]") -> Ints:
        known = pd.Index([outcome.condition for outcome in self.outcomes], dtype=object)
        found = known.get_indexer(pd.Index(conditions, dtype=object))
        if (found < 0).any():
            raise InputError(
                f"the model has no outcome {listing(conditions[found < 0].unique())}: "
                f"it knows {listing(known)}"
            )
        return found.astype(np.int64)

    def scales(self, conditions: "pd.Series[str]") -> tuple[Floats, Floats]:
        """The centre and the scale at each of these."""
        table = np.array([(outcome.centre, outcome.scale) for outcome in self.outcomes])[
            self.outcome_of(conditions)
        ]
        return table[:, 0], table[:, 1]

    def in_time(self, columns: Floats, times: Floats) -> Floats:
        """The covariates' columns, with those of the interactions multiplied by these times."""
        timed = [i in self.with_time for i, each in enumerate(self.covariates) for _ in each.fill]
        return columns * np.where(timed, times[:, None], 1.0) if self.with_time else columns

    def effect_designs(self, columns: Floats, outcome: Ints | Int32s, times: Floats) -> list[Floats]:
        """Those of the shared effects and of each cluster's own, from the covariates' columns."""
        parts = np.split(self.in_time(columns, times), [sum(len(each.fill) for each in self.adjust)], axis=1)
        marks = np.eye(len(self.outcomes))[outcome][:, :, None]
        return [(marks * part[:, None]).reshape(len(part), marks.shape[1] * part.shape[1]) for part in parts]

    def series(self, study: Study, columns: Floats) -> Series:
        """`columns` has the covariates at each observation."""
        samples, cells = study.samples, study.columns
        outcome = self.outcome_of(samples["condition"]).astype(np.int32)[cells]
        times = numeric_times(samples["time"])
        timed = not np.isnan(times).any()
        if not timed and (self.autocorrelation or self.with_time):
            raise InputError(
                f"{'autocorrelation' if self.autocorrelation else 'an interaction with time'} needs numeric "
                f"times, but there is {listing(samples['time'][np.isnan(times)], 1)}"
            )
        labels = samples.groupby(["condition", "replicate"], sort=False).ngroup().to_numpy().astype(np.int64)
        S, by_cluster = self.effect_designs(columns, outcome, times[cells])
        options = SeriesOptions(
            tuple(each.options for each in self.outcomes),
            None if "autocorrelation" in self.choose else self.autocorrelation,
            "errors" in self.choose,
            self.limits_given,
        )
        series = Series(
            S, None, None, self.centred, options, outcome, by_cluster if self.by_cluster else None
        )
        return replace(series, times=times[cells], labels=labels[cells]) if timed else series


def fit_cohort(
    loaded: Loaded, study: Study, design: FixedDesign, options: CohortOptions, notes: Notes, *, centred: bool
) -> Cohort:
    by_time, asked = design.design.error == "time", options.autocorrelation
    autocorrelation = asked != "auto" and bool(asked)
    if autocorrelation and by_time:
        raise InputError("autocorrelation needs one error variance along a series, not error='time'")
    outcomes = _outcomes(loaded, study, options, notes, centred=centred)
    shared, own = options.effects(options.adjust), options.effects(options.by_cluster)
    covariates = [
        _covariate(loaded, study, effect, argument)
        for argument, effects in (("adjust", shared), ("by_cluster", own))
        for effect in effects
    ]
    if (width := len(outcomes) * sum(len(covariate.fill) for covariate in covariates)) > _MOST_EFFECTS:
        raise InputError(f"adjust and by_cluster give {width:,} effects, and the limit is {_MOST_EFFECTS}")
    cohort = Cohort(
        outcomes,
        tuple(covariates[: len(shared)]),
        autocorrelation,
        centred and not by_time,
        tuple(covariates[len(shared) :]),
        tuple(i for i, effect in enumerate(shared + own) if effect.with_time),
        CHOICES[: options.open * (1 + (asked == "auto"))],
        options.limits_given,
    )
    said = [f"{each}{' times time' * (i in cohort.with_time)}" for i, each in enumerate(covariates)]
    if shared:
        notes.add(f"Adjusted for {', '.join(said[: len(shared)])}; curves are at their averages.")
    if own:
        notes.add(f"Each cluster has its own effect of {', '.join(said[len(shared) :])}.")
    return cohort


def _outcomes(
    loaded: Loaded, study: Study, options: CohortOptions, notes: Notes, *, centred: bool
) -> tuple[Outcome, ...]:
    """Centred values have lost their scale and its ends, so they get no link and no limit."""
    codes, conditions = pd.factorize(study.samples["condition"].to_numpy()[study.columns])
    names = [str(name) or str(loaded.layout.roles.value or "value") for name in conditions]
    outcomes, free, ids = [], options.open and not centred, study.spread(study.ids)
    for o, (link, limits) in enumerate(options.of_outcomes(names)):
        y = study.y[own := codes == o]
        if centred and (link not in ("auto", "identity") or limits not in (None, (None, None))):
            raise InputError("a link or limits need the values as they were measured: use scale='none'")
        if limits is None:
            limits = piles(y, study.columns[own]) if free else (None, None)
        if not centred:
            warn_of_codes(y, names[o], notes)
        check_outcome(y, names[o], link, limits, ids[own])
        centre, scale = (float(y.mean()), float(y.std()) or 1.0) if len(names) > 1 else (0.0, 1.0)
        link = "identity" if link == "auto" and not free else link
        outcomes.append(Outcome(str(conditions[o]), centre, scale, link, *limits))
    return tuple(outcomes)


def left_to_the_evidence(cohort: Cohort, study: Study, design: FixedDesign) -> Cohort:
    """The cohort with all that its arguments ruled out left open, and all that they asked for kept."""
    outcome_of, outcomes = cohort.outcome_of(study.samples["condition"])[study.columns], list(cohort.outcomes)
    for o, outcome in enumerate(() if cohort.centred else cohort.outcomes):
        lowest, highest = piles(study.y[outcome_of == o], study.columns[outcome_of == o])
        outcomes[o] = replace(
            outcome,
            link="auto" if outcome.link == "identity" else outcome.link,
            lowest=lowest if outcome.lowest is None else outcome.lowest,
            highest=highest if outcome.highest is None else outcome.highest,
        )
    choose = () if design.design.error == "time" else CHOICES[: 2 - cohort.autocorrelation]
    return replace(cohort, outcomes=tuple(outcomes), choose=choose)


def _covariate(loaded: Loaded, study: Study, effect: Effect, argument: str) -> Covariate:
    table = _covariate_rows(loaded, study, [effect.column])
    (name,) = table.columns
    covariate = encode(table, name, 1 if is_numeric_column(table, name) else None)
    if not isinstance(covariate, Covariate):
        raise InputError(f"{argument}: column {name!r} {covariate}")
    return covariate


def covariate_columns_of(cohort: Cohort, loaded: Loaded, study: Study, notes: Notes) -> Floats:
    """The covariates at each observation, less their averages in training."""
    distinct = {covariate.name: covariate for covariate in cohort.covariates}
    table = _covariate_rows(loaded, study, list(distinct)).set_axis(list(distinct), axis=1)
    values = read_values(list(distinct.values()), table, notes)
    return np.hstack(
        [np.zeros((len(study.y), 0)), *(c.columns(values[c.name]) - c.fill for c in cohort.covariates)]
    )


def _covariate_rows(loaded: Loaded, study: Study, names: Sequence[str]) -> pd.DataFrame:
    """These columns as text, a row for each observation. What is constant in a unit may be given once."""
    if not names:
        return pd.DataFrame(index=range(len(study.y)))
    if study.lines is None:
        raise InputError(
            f"the model adjusts for {listing(names)}, so it needs a long table with those columns"
        )
    found = list(dict.fromkeys(find_column(loaded.annotations, name, "the table") for name in names))
    text = loaded.annotations[found].apply(as_text)
    for name in found:
        if blanks := [cell for cell in text[name].unique() if is_blank(cell)]:
            given = text[name].mask(text[name].isin(blanks))
            groups = given.groupby(level=0)
            text[name] = given.mask(
                given.isna() & (groups.transform("nunique") == 1), groups.transform("first").to_numpy()
            ).fillna("")
    return text.iloc[study.lines]


def check_shared_effects(cohort: Cohort, study: Study, columns: Floats, curve: Floats) -> None:
    """Refuse a covariate that the others, or the curves with their design `curve` by sample, account for."""
    cells = thinned(np.arange(len(study.y)), 20_000)
    known, start = curve[study.columns[cells]], 0
    columns = cohort.in_time(
        columns, np.nan_to_num(numeric_times(study.samples["time"]), nan=1)[study.columns]
    )
    for i, (covariate, name) in enumerate(zip(cohort.covariates, cohort.labels, strict=True)):
        argument = "adjust" if i < len(cohort.adjust) else "by_cluster"
        own, start = columns[:, start : start + len(covariate.fill)], start + len(covariate.fill)
        if cohort.centred and _is_constant_in_series(study, own):
            raise InputError(
                f"{argument}: {name!r} is constant within units, so centring them leaves it no effect"
            )
        own = own[cells][:, np.ptp(own[cells], axis=0) > 0]
        left = own - known @ np.linalg.lstsq(known, own, rcond=1e-10)[0]
        if own.size and np.linalg.svd(left / np.linalg.norm(own, axis=0), compute_uv=False).min() < 1e-6:
            raise InputError(
                f"{argument}: the effect of {name!r} cannot be told "
                "from that of time or of the other covariates"
            )
        known = np.hstack([known, own])


def _is_constant_in_series(study: Study, columns: Floats) -> bool:
    series = study.by_condition
    return all(
        (series.reduce(np.maximum, column) == series.reduce(np.minimum, column)).all() for column in columns.T
    )
