"""How the model of a cohort is fitted, predicts and is saved."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np

from vmlmm._data.data import Data, Rows
from vmlmm._data.series import OutcomeOptions
from vmlmm._inference.cohort.forms import SERIAL, Form, FormTerm
from vmlmm._inference.cohort.information import uncertainty
from vmlmm._inference.cohort.outcomes import Measure
from vmlmm._inference.cohort.parameters import Parameters
from vmlmm._inference.cohort.units import CohortUnits
from vmlmm._model.cohort.comparison import Compared, compared
from vmlmm._model.cohort.mixture import BoundCohort, CohortMixture
from vmlmm._model.conclusion import Ending, size_order, sizes_from, solution_of
from vmlmm._model.protocol import Entries, Model
from vmlmm._model.solution import Assignment, Solution
from vmlmm._model.source import Source
from vmlmm._search.cohort import CohortSearch, best_by_k, last_rival
from vmlmm._search.cohort_forms import gains
from vmlmm._search.cohort_moves import moved
from vmlmm._search.state import State
from vmlmm._utils.archive import Archive, prefixed
from vmlmm._utils.arrays import Floats, Ints


@dataclass(frozen=True, kw_only=True)
class CohortModel(Model):
    """The bands of its `components`, and `delta_covariance`, allow for the uncertainty of the clusters."""

    name = "cohort"
    cohort: CohortMixture

    @classmethod
    def search(cls, source: Source, restart: int, seed: int, resumed: State | None = None) -> CohortSearch:
        """The first one's start does not depend on the seed."""
        return CohortSearch(source.cohort_engine, seed if restart else 0)

    @classmethod
    def offset(cls, source: Source) -> float:
        return -int(source.cohort_engine.units.sizes.sum()) * math.log(source.prior.y_scale)

    @classmethod
    def conclude(cls, source: Source, state: State, *, by_size: bool) -> Self:
        engine, fit = source.cohort_engine, state.fit
        now, at = engine.parameters(fit), engine.at(fit)
        gained = tuple(gains(engine, fit).items())
        if by_size:
            now = now.take(size_order(sizes_from(at.q), fit.counts).tolist())
        now = replace(now, delta=now.delta - now.delta[0])
        at, settings, offset = engine.visit(now), source.settings, cls.offset(source)
        goal, last = settings.goal(engine.size), last_rival(state)
        others = {
            k: engine.visit(each, sums=now.gamma.size > 0)
            for k, each in best_by_k(engine, state).items()
            if k != now.k and k in state.evidence_by_k and goal.fewest <= k <= goal.most
            if k <= last or now.gamma.size
        }
        rows = tuple(
            compared(engine, each, offset, tuned_df=settings.tune_df)
            for k, each in sorted((others | {now.k: at}).items())
            if k <= last
        )
        spread, learned = uncertainty(engine, at, others.values()), source.choice.covariance != "fixed"
        del others, at  # each holds arrays by unit, and the peak of memory is still to come
        cohort = CohortMixture(now, spread.coefficients, engine.units.free_level, learned, rows, gained)
        bound = BoundCohort(cohort, source.prior, source.data, engine.units, source.n_threads)
        found = bound.assignment()
        q = found.responsibilities
        end = Ending(
            replace(fit, mixture=now.packed()), state.evidence_by_k, spread.delta, sizes_from(q), q.T @ q
        )
        return cls.of(
            solution_of(source, end, bound.components(q), found, offset, by_level=not cohort.centred),
            cohort=cohort,
        )

    def moved(self, source: Source, core: tuple[int, ...], rng: np.random.Generator) -> State:
        return State(moved(source.cohort_engine, self.cohort.parameters, core, rng))

    @property
    def covariance(self) -> str:
        return "learned" if self.cohort.learned else "fixed"

    def _bound(self, data: Data, n_threads: int) -> BoundCohort:
        units = CohortUnits(data, self.prior, self.cohort.parameters.form, gated=self.gated)
        return BoundCohort(self.cohort, self.prior, data, units, n_threads)

    def assign(self, data: Data, n_threads: int) -> Assignment:
        return self._bound(data, n_threads).assignment()

    def log_density(self, data: Data, n_threads: int) -> Floats:
        return self._bound(data, n_threads).log_density()

    def unit_curves(
        self, data: Data, unit: Ints, points: Rows, S: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        return self._bound(data, n_threads).unit_curves(unit, points, S)

    def shared_effects(self) -> tuple[Floats, Floats]:
        p, scale = self.cohort.parameters.parts.mean.shape[1], self.prior.y_scale
        return self.cohort.parameters.gamma * scale, self.cohort.covariance[0, p:, p:] * scale**2

    def effects_by_cluster(self) -> tuple[Floats, Floats]:
        """The mean and covariance of each cluster's own effects of covariates, in the units of the data."""
        mean, scale = self.cohort.parameters.parts.mean, self.prior.y_scale
        own = slice(self.components.mean.shape[1], mean.shape[1])
        return mean[:, own] * scale, self.cohort.covariance[:, own, own] * scale**2

    def within_unit(self) -> tuple[Floats, float]:
        return self.cohort.parameters.psi, self.cohort.parameters.range

    def gating_covariance(self) -> Floats:
        return self.delta_covariance

    def saved(self) -> tuple[Entries, Entries]:
        cohort, now, joint = self.cohort, self.cohort.parameters, self.cohort.covariance
        arrays = {"mean": now.parts.mean, "covariance": now.parts.covariance, "gamma": now.gamma}
        arrays |= {"gamma_covariance": now.gamma_covariance, "psi": now.psi, "joint_covariance": joint}
        flags: Entries = {"centred": bool(cohort.centred), "learned": cohort.learned, "range": now.range}
        flags |= {"comparison": cohort.comparison, "tied": now.tied}
        if now.form:
            measures = [asdict(measure) for measure in now.form.measures]
            flags["form"] = {"measures": measures, "gap": now.form.gap, "gains": cohort.gains}
            arrays["form"] = now.form.packed()
        return {"cohort": flags}, prefixed("cohort", arrays)

    @classmethod
    def loaded(cls, file: Archive, solution: Solution) -> Self:
        floats, flags, parts, s = file.floats, file.header["cohort"], solution.components, solution.n_effects
        gamma, psi, reach = floats("cohort_gamma", None), floats("cohort_psi", s, s), float(flags["range"])
        if not (solution.family.collapsed and 0 <= reach < math.inf and (np.linalg.eigvalsh(psi) > 0).all()):
            raise ValueError("its covariance is impossible")
        (k, p), g = (mean := floats("cohort_mean", solution.k, None)).shape, len(gamma)
        if p < parts.mean.shape[1]:
            raise ValueError("its arrays disagree on the model's dimensions")
        parts = replace(parts, mean=mean, covariance=floats("cohort_covariance", k, p, p))
        of_gamma = floats("cohort_gamma_covariance", g, g)
        form, tied = _form(file, reach), bool(flags.get("tied"))
        now = Parameters(parts, gamma, of_gamma, psi, reach, solution.delta, solution.df, form, tied)
        joint = floats("cohort_joint_covariance", k, p + g, p + g)
        rows = tuple(Compared._make([*row[:-1], tuple(row[-1])]) for row in flags.get("comparison", ()))
        gained = tuple(
            (FormTerm(*term), float(gain)) for term, gain in flags.get("form", {}).get("gains", ())
        )
        cohort = CohortMixture(now, joint, bool(flags["centred"]), bool(flags["learned"]), rows, gained)
        return cls.of(solution, cohort=cohort)


def _measure(saved: Entries) -> Measure:
    fields: Entries = {name: tuple(each) if isinstance(each, list) else each for name, each in saved.items()}
    fields["options"] = OutcomeOptions(**saved["options"])
    return Measure(**fields)


def _form(file: Archive, reach: float) -> Form | None:
    if (saved := file.header["cohort"].get("form")) is None:
        return None
    measures = tuple(map(_measure, saved["measures"]))
    form = Form(measures, float(saved["gap"]), {}).unpacked(file.floats("cohort_form", None))
    if FormTerm(SERIAL) in form.terms and not min(reach, form.gap) > 0:
        raise ValueError("its autocorrelation has no range")
    return form
