"""What a kernel job is asked to do, and what it reports. A job sweeps k components over n units."""

import math
from typing import NamedTuple

from vmlmm._kernels.host import GateUpdate
from vmlmm._utils.arrays import Floats, Int32s, Ints


class Gaps(NamedTuple):
    """The missing cells of each schedule, and the packed rows of L⁻¹ that go with them; see `gaps.pxi`."""

    start: Ints
    cell: Int32s
    root_start: Ints
    root: Floats


class Start(NamedTuple):
    """The state to sweep from."""

    parameters: Floats  # (k, P), packed
    offsets: Floats  # (k,): the gating logits
    slopes: Floats | None = None  # (k, d): their slopes on the covariates
    df: float = math.inf
    df_terms: Floats | None = None  # the Student-t constant for each number of observations
    responsibilities: Floats | None = None  # (n, k). The paper's algorithms need them
    fresh: bool = False  # unit effects start at zero, and Student-t weights at one
    sphere_terms: Floats | None = None  # for whitened units that are directions; see `sphere.pxi`


class Share(NamedTuple):
    """The part of the data that the components share out. By default, all of every unit."""

    units: Ints | None = None  # the units visited
    mass: Floats | None = None  # how much of each
    frozen: Floats | None = None  # the other components' pull on the unit effects, in the paper's algorithms


class Steps(NamedTuple):
    """What a sweep updates besides the responsibilities."""

    gate: GateUpdate = GateUpdate.HELD
    learn: bool = True  # the components
    extrapolate: bool = False  # take longer steps where they raise the bound
    least: float = (
        0.0  # of a unit's highest q; a component with less may be passed over. See `shortlists.pxi`
    )


class Stop(NamedTuple):
    """When a job ends: after `max_sweeps`, or from `min_sweeps` on once

    - a sweep gains less than max(absolute, relative × max(|bound|, floor)), or
    - it is plain whether the bound will reach `target`, or
    - for a pair, it cannot catch the best pair whose smaller child holds the share `balance`.
    """

    max_sweeps: int
    relative: float = 0.0
    absolute: float = 0.0
    floor: float = 0.0
    target: float = -math.inf
    min_sweeps: int = 0
    balance: float = 0.0


class Keep(NamedTuple):
    """The attributes of the job that are to be filled."""

    responsibilities: bool = False
    report: bool = False
    gradients: bool = False  # where each unit would pull the first component's mean
    frozen: bool = False  # for another job's `Share`. The job then does nothing else
    second: bool = False  # `whitened_sums`, if the job makes all its sweeps


class UnitReport(NamedTuple):
    """What a pass says of each unit, averaged over its components."""

    density: Floats  # log Σ_j p_j exp c_j
    distance: Floats  # Δ
    weight: Floats  # the Student-t weight w
    effects: Floats  # (n, s₁): the mean of a
    effect_variances: Floats  # (n, s₁)


class WhitenedSums(NamedTuple):
    """Over units with the moments x and the fillings f, by the share s = q w τ; see `whitened.pxi`."""

    weights: Floats  # Σ q w, by component
    moments: Floats  # Σ q w x, by component
    filled: Floats  # Σ q w f, by component
    second: Floats  # Σ s x xᵀ
    cross: Floats  # Σ s f xᵀ
    scatter: Floats  # Σ s f fᵀ


class CellRequest(NamedTuple):
    """How a cohort's cells arise, where they are more than Gaussian values. See `cells.pxi`.

    The three variances are multiples of a component's σ².
    """

    outcomes: Floats  # a row for each, in the order of the struct `Outcome`
    serial: float  # the variance of the autocorrelated error
    independent: float
    stray: float  # what a stray value has on top
    stray_chance: float


class CohortRequest(NamedTuple):
    """What a pass over a cohort is given. `series.pxi` has the terms."""

    lanes: Floats  # a row for each component, in the order of `Lanes`
    log_gating: Floats  # (n, k), or (1, k) for all units
    range: float  # ℓ; zero for independent errors
    df: float
    df_terms: Floats | None
    responsibilities: Floats | None = None  # to take as they are
    details: bool = False  # in place of the sums
    cells: CellRequest | None = None
    sums: bool = True  # without them the scores are left unfinished too


class CohortResult(NamedTuple):
    responsibilities: Floats
    density: Floats  # log Σ_j p_j exp c_j
    distance: Floats  # Δ, averaged over the components
    sums: Floats  # by component; see `CohortSums`
    totals: Floats  # over all components
    details: Floats  # (n, k, …), if asked for; see `UnitDetails`
    scores: Floats  # (n, …), with `cells`: the derivatives of `density` in the numbers of that request
    correction: Floats  # what `density` lacks where sites stand in for cells

    @property
    def log_likelihood(self) -> Floats:
        return self.density + self.correction


EVERY_UNIT, NOTHING, ONE_PASS = Share(), Keep(), Stop(0)
