"""The model file. docs/model-file.md describes the format."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from vmlmm._data.data import Rows
from vmlmm._inference.cohort.parameters import Parameters
from vmlmm._inference.components import Components, DiagonalComponents
from vmlmm._inference.covariance.archive import from_archive, to_arrays
from vmlmm._inference.families import FAMILIES, Family
from vmlmm._inference.priors import Priors, WorkingPrior
from vmlmm._kernels import TAU_ERROR
from vmlmm._model.cohort import CohortMixture
from vmlmm._model.learned import LearnedMixture
from vmlmm._model.solution import Assignment, Solution
from vmlmm._utils import archive
from vmlmm._utils.archive import Archive, FilePath
from vmlmm._utils.checks import whole_number
from vmlmm._version import __version__

FORMAT = 2


def save(
    path: FilePath, solution: Solution, parameters: dict[str, Any], annex: dict[str, Any], digest: str
) -> None:
    header: dict[str, Any] = {
        "vmlmm_version": __version__,
        "parameters": {name: _plain(value) for name, value in parameters.items()},
        "annex": annex,
        "data_digest": digest,
        "algorithm": solution.family.name,
        "unit": solution.prior.y_scale,
        "gated": solution.gated,
        "cohort": None,
        "learned": solution.learned is not None,
        "samples": None if solution.learned is None else solution.learned.samples,
        "df": None if solution.df == math.inf else solution.df,
        "log_evidence": solution.log_evidence,
        "converged": solution.converged,
        "evidence_by_k": list(solution.evidence_by_k.items()),
        "evidence_change": solution.evidence_change,
        "n_patterns": solution.n_patterns,
        "columns": solution.columns,
        "ids": None if solution.ids is None else [_plain_id(name) for name in solution.ids.tolist()],
    }
    arrays: dict[str, Any] = {
        name: getattr(solution, name)
        for name in ("delta", "delta_covariance", "lower_bounds", "sizes", "tree", "U")
    }
    prior, components, units = solution.prior, solution.components, solution.assignment
    arrays |= {
        "prior_origin": prior.origin,
        "prior_cluster_origin": prior.cluster_origin,
        "prior_beta_mean": prior.beta_mean,
        "prior_beta_precision": prior.beta_precision,
        "prior_delta_precision": prior.delta_precision,
        "prior_shape": prior.shape,
        "prior_scale": prior.scale,
        "component_mean": components.mean,
        "component_covariance": components.covariance,
        "component_shape": components.shape,
        "component_scale": components.scale,
        "unit_responsibilities": units.responsibilities,
        "unit_weights": units.weights,
        "unit_effects": units.effects,
        "unit_effect_variances": units.effect_variances,
    }
    if (grid := solution.grid) is not None:
        arrays |= {"grid_X": grid.X, "grid_W": grid.W, "grid_V": grid.V, "grid_blocks": grid.blocks}
    if (learned := solution.learned) is not None:
        arrays |= to_arrays(learned.space, learned.frame) | {
            "learned_mean": learned.parts.mean,
            "learned_variance": learned.parts.variance,
            "learned_shape": learned.parts.shape,
            "learned_scale": learned.parts.scale,
            "learned_level_sums": learned.level_sums,
        }
    if (cohort := solution.cohort) is not None:
        now = cohort.parameters
        header["cohort"] = {"centred": cohort.centred, "learned": cohort.learned, "range": now.range}
        arrays |= {
            "cohort_mean": now.parts.mean,
            "cohort_covariance": now.parts.covariance,
            "cohort_gamma": now.gamma,
            "cohort_gamma_covariance": now.gamma_covariance,
            "cohort_psi": now.psi,
            "cohort_joint_covariance": cohort.covariance,
        }
    archive.write(path, "model", FORMAT, header, arrays)


def _plain(value: object) -> object:
    """An argument as JSON. Of a random generator nothing is kept: it has moved on since the fit."""
    if isinstance(value, Priors):
        return vars(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None
    return value if isinstance(value, int | float | None) else str(value)


def _plain_id(name: object) -> object:
    name = name.item() if isinstance(name, np.generic) else name
    return name if isinstance(name, int | float | str) else str(name)


def load(path: FilePath) -> tuple[Solution, dict[str, Any], dict[str, Any], str]:
    """The solution, the estimator's arguments, the annex, and the digest of the data."""
    with archive.reading(path, "model", FORMAT) as file:
        parameters = dict(file.header["parameters"])
        if file.header["format_version"] == 1:
            parameters["covariance"] = "fixed"
        if parameters["priors"] is not None:
            parameters["priors"] = Priors(**parameters["priors"])
        return _solution(file), parameters, dict(file.header["annex"]), str(file.header["data_digest"])


def _solution(file: Archive) -> Solution:
    header, floats = file.header, file.floats
    delta, mean = floats("delta", None, None), floats("component_mean", None, None)
    origin, shape = floats("prior_origin", None), floats("prior_shape", None, positive=True)
    effects = floats("unit_effects", None, None)
    (k, d), width, p, variances, (n, s1) = delta.shape, mean.shape[1], len(origin), len(shape), effects.shape
    unit, df = float(header["unit"]), math.inf if header["df"] is None else float(header["df"])
    gated, family = bool(header["gated"]), FAMILIES[header["algorithm"]]
    if not (
        k == len(mean) > 0 and width >= p > 0 and variances > TAU_ERROR and (d == 1 or (gated and d > 0))
    ):
        raise ValueError("its arrays disagree on the model's dimensions")
    if not (0 < unit < math.inf and df > 0 and (family.collapsed or df == math.inf)):
        raise ValueError("its scale or its degrees of freedom are impossible")
    if any({"W": s1, "V": width - p}[name] != p for name in family.same_as_X):
        raise ValueError("its design does not suit its algorithm")
    tree = floats("tree", k - 1, 4)
    if sorted(tree[:, :2].ravel()) != list(range(2 * k - 2)) or (k + np.arange(k - 1) <= tree[:, :2].T).any():
        raise ValueError("its tree is no tree")
    grid = None
    if "grid_X" in file:
        X = floats("grid_X", None, p)
        W, V = floats("grid_W", len(X), s1), floats("grid_V", len(X), width - p)
        grid = Rows.checked(X, W, V, floats("grid_blocks", len(X)), None, "sample")
    first_format = header["format_version"] == 1
    ids = None if header["ids"] is None else np.array(header["ids"], dtype=object).reshape(n)
    solution = Solution(
        family=family,
        prior=WorkingPrior(
            origin,
            np.zeros(width - p) if first_format else floats("prior_cluster_origin", width - p),
            unit,
            floats("prior_beta_mean", p),
            floats("prior_beta_precision", p, p),
            floats("prior_delta_precision", d, d),
            shape,
            floats("prior_scale", variances, positive=True),
        ),
        components=Components(
            mean,
            floats("component_covariance", k, width, width),
            floats("component_shape", k, variances, positive=True),
            floats("component_scale", k, variances, positive=True),
        ),
        n_effects=s1,
        gated=gated,
        delta=delta,
        delta_covariance=floats("delta_covariance", (k - 1) * d, (k - 1) * d),
        df=df,
        lower_bounds=floats("lower_bounds", None),
        log_evidence=float(header["log_evidence"]),
        converged=bool(header["converged"]),
        evidence_by_k={int(k): float(value) for k, value in header["evidence_by_k"]},
        evidence_change=None if header["evidence_change"] is None else float(header["evidence_change"]),
        sizes=floats("sizes", k),
        tree=tree,
        n_patterns=whole_number(header["n_patterns"], "n_patterns", 1, k),
        grid=grid,
        columns=None if header["columns"] is None else [str(name) for name in header["columns"]],
        ids=ids,
        U=floats("U", n, d) if gated else None,
        assignment=Assignment(
            floats("unit_responsibilities", n, k),
            floats("unit_weights", n),
            effects,
            floats("unit_effect_variances", n, s1),
        ),
        learned=None if first_format or not header["learned"] else _learned(file, k, grid, family),
    )
    return solution if first_format or header["cohort"] is None else _with_cohort(file, solution)


def _with_cohort(file: Archive, solution: Solution) -> Solution:
    floats, flags, (k, p), s = (
        file.floats,
        file.header["cohort"],
        solution.components.mean.shape,
        solution.n_effects,
    )
    gamma, psi, reach = floats("cohort_gamma", None), floats("cohort_psi", s, s), float(flags["range"])
    g = len(gamma)
    if not (solution.family.collapsed and 0 <= reach < math.inf and (np.linalg.eigvalsh(psi) > 0).all()):
        raise ValueError("its covariance is impossible")
    parts = replace(
        solution.components, mean=floats("cohort_mean", k, p), covariance=floats("cohort_covariance", k, p, p)
    )
    now = Parameters(
        parts, gamma, floats("cohort_gamma_covariance", g, g), psi, reach, solution.delta, solution.df
    )
    covariance = floats("cohort_joint_covariance", k, p + g, p + g)
    return replace(
        solution, cohort=CohortMixture(now, covariance, bool(flags["centred"]), bool(flags["learned"]))
    )


def _learned(file: Archive, k: int, grid: Rows | None, family: Family) -> LearnedMixture:
    (space, frame), floats, samples = from_archive(file), file.floats, file.header["samples"]
    m, p = len(space.pooled), len(frame.spreads)
    if (
        grid is None
        or len(grid.X) != m
        or not family.collapsed
        or (samples is not None and len(samples) != m)
    ):
        raise ValueError("its covariance does not suit its design")
    parts = DiagonalComponents(
        floats("learned_mean", k, p),
        floats("learned_variance", k, p, positive=True),
        floats("learned_shape", k, TAU_ERROR + 1, positive=True),
        floats("learned_scale", k, TAU_ERROR + 1, positive=True),
    )
    names = None if samples is None else [str(name) for name in samples]
    return LearnedMixture(space, frame, parts, floats("learned_level_sums", k, 3), names)
