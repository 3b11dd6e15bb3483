"""A search's state on disk."""

import os
from typing import Any

from vmlmm._inference.covariance.archive import from_archive, to_arrays
from vmlmm._inference.runs import Fit
from vmlmm._inference.sweeper import Mixture
from vmlmm._search.state import State
from vmlmm._utils import archive
from vmlmm._utils.errors import InputError

VERSION = 1


class Checkpoint:
    """`identity` says what the search is of, by part. A file of anything else is refused."""

    def __init__(self, path: str, identity: dict[str, str]) -> None:
        self.path, self.identity = path, identity

    def save(self, state: State) -> None:
        fit = state.fit
        header = {
            "identity": self.identity,
            "state": vars(state)
            | dict.fromkeys(("fit", "space", "frame"))
            | {"evidence_by_k": list(state.evidence_by_k.items())},
            "fit": [fit.mixture.df, fit.bounds, fit.evidence, fit.converged],
        }
        arrays: dict[str, Any] = {
            "parameters": fit.mixture.parameters,
            "shared": fit.mixture.shared,
            "delta": fit.mixture.delta,
            "counts": fit.counts,
            "q": fit.q,
        }
        if state.space is not None and state.frame is not None:
            arrays |= to_arrays(state.space, state.frame)
        archive.write(self.path, "checkpoint", VERSION, header, arrays)

    def load(self) -> State | None:
        if not os.path.exists(self.path):
            return None
        with archive.reading(self.path, "checkpoint", VERSION) as file:
            differing = [
                part for part, value in self.identity.items() if file.header["identity"].get(part) != value
            ]
            df, bounds, evidence, converged = file.header["fit"]
            parameters = file.floats("parameters", None, None)
            k = len(parameters)
            q = file.floats("q", None, k) if "q" in file else None
            mixture = Mixture(
                parameters,
                file.floats("delta", k, None),
                df,
                file.floats("shared", None) if "shared" in file else None,
            )
            state = State(**file.header["state"])
            state.fit = Fit(mixture, file.floats("counts", k), tuple(bounds), evidence, converged, q)
            state.evidence_by_k = dict(file.header["state"]["evidence_by_k"])
            if "frame_rotation" in file:
                state.space, state.frame = from_archive(file)
        if differing:
            raise InputError(
                f"the checkpoint {self.path} is of a search with other {' and '.join(differing)}; "
                "delete it or name another path"
            )
        return state
