from vmlmm._arrays import Floats, Ints

class Structure:
    def __init__(self, layout: object, prior: object, family: int, n_covariates: int) -> None: ...

class UnitTable:
    def __init__(self, structure: Structure, source: object) -> None: ...

class Job:
    """Sweeps of k components over n units.

    parameters (k, P): packed components.  offsets (k,), slopes (k, d): the gating logits.
    weights: how those are updated; `SHARES` also makes each pair of components a mixture of its own.
    index, mass (n,): the units visited, and how much of each the components share out.
    responsibilities (n, k): start from these. The paper's algorithms need them.
    fresh: start with unit effects of zero and weights of one.
    freezing: only work out `frozen`, these components' pull on the unit effects, for another job to take.
    df, df_terms: Student-t degrees of freedom, and its constant for each number of observations.
    keep, report, gradients: fill the attributes `responsibilities`, `report` and `gradients`.
    learn: update the components.  extrapolate: take longer steps where they raise the bound.
    The job ends after max_sweeps, or after min_sweeps once a sweep gains less than
    max(absolute, relative × max(|bound|, floor)), or once it is plain whether the bound will reach `target`.
    A pair also ends once it cannot catch the best pair whose smaller child holds the share `balance`.
    """

    history: list[float]
    responsibilities: Floats | None
    report: Floats
    gradients: Floats
    frozen: Floats
    parameters: Floats
    sums: Floats
    stored: Floats
    counts: Floats
    covariate_sums: Floats
    offsets: Floats
    bounds: Floats
    gate_bound: float
    phase: int
    fresh: bool
    converged: bool
    def __init__(
        self,
        table: UnitTable,
        parameters: Floats,
        offsets: Floats,
        *,
        slopes: Floats | None = ...,
        weights: int = ...,
        index: Ints | None = ...,
        mass: Floats | None = ...,
        responsibilities: Floats | None = ...,
        frozen: Floats | None = ...,
        df: float = ...,
        df_terms: Floats | None = ...,
        fresh: bool = ...,
        keep: bool = ...,
        learn: bool = ...,
        extrapolate: bool = ...,
        freezing: bool = ...,
        report: bool = ...,
        gradients: bool = ...,
        max_sweeps: int = ...,
        min_sweeps: int = ...,
        relative: float = ...,
        absolute: float = ...,
        floor: float = ...,
        target: float = ...,
        balance: float = ...,
        n_threads: int = ...,
    ) -> None: ...
    def set_gating(self, offsets: Floats, slopes: Floats | None = ..., bound: float = ...) -> None: ...
    def visit(self, phase: int) -> None: ...
    def advance(self) -> None: ...

def run_jobs(jobs: list[Job], n_threads: int) -> None: ...
def intercept_mode(counts: Floats, precision: float) -> Floats: ...
def intercept_laplace(delta: Floats, n: float, precision: float) -> tuple[float, float]: ...
def gate_sums(
    covariates: Floats, weights: Floats, delta: Floats, curvature: bool, n_threads: int
) -> tuple[float, Floats, Floats]: ...
def special_functions(x: Floats) -> Floats: ...
