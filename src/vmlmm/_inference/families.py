"""What sets the four variational families apart, outside the kernels."""

from dataclasses import dataclass, replace

import numpy as np

from vmlmm._data import Rows
from vmlmm._errors import InputError
from vmlmm._inference.components import Components
from vmlmm._priors import Prior


@dataclass(frozen=True)
class Family:
    """`code` is the kernels' name for it, and `precisions` the paper's starting τ_a, τ_b and τ_error."""

    name: str
    code: int
    precisions: tuple[float, float, float]
    same_as_X: str = ""

    @property
    def collapsed(self) -> bool:
        """Whether the responsibilities follow from the components alone."""
        return self.code == 0

    def check(self, rows: Rows) -> None:
        for name in self.same_as_X:
            if not np.array_equal(rows.X, getattr(rows, name)):
                needs = " = ".join("X" + self.same_as_X)
                raise InputError(
                    f"algorithm={self.name!r} needs {needs}, but {name} differs from X; "
                    "'collapsed' and 'uncentered' take any design"
                )

    def start(self, prior: Prior, n_cluster: int, k: int) -> Components:
        mean = np.r_[prior.beta_mean, np.zeros(n_cluster)]
        shape = np.full(len(prior.shape), self.precisions[2])
        shape[:2] = self.precisions[:2]
        return Components(
            np.tile(mean, (k, 1)),
            np.zeros((k, len(mean), len(mean))),
            np.tile(shape, (k, 1)),
            np.ones((k, len(shape))),
        )

    def to_own(self, components: Components) -> Components:
        """From (β, b) to the family's parameters: (β, ν = β + b) in full centering."""
        return self._mix(components, 1.0)

    def from_own(self, components: Components) -> Components:
        return self._mix(components, -1.0)

    def _mix(self, components: Components, sign: float) -> Components:
        if "V" not in self.same_as_X:
            return components
        change = np.kron([[1.0, 0.0], [sign, 1.0]], np.eye(components.mean.shape[1] // 2))
        return replace(
            components, mean=components.mean @ change.T, covariance=change @ components.covariance @ change.T
        )


FAMILIES = {
    family.name: family
    for family in (
        Family("collapsed", 0, (1.0, 1.0, 1.0)),
        Family("uncentered", 1, (1.0, 1.0, 1.0)),
        Family("partially_centered", 2, (0.1, 1.0, 1.0), "W"),
        Family("fully_centered", 3, (0.1, 0.01, 10.0), "WV"),
    )
}
COLLAPSED = FAMILIES["collapsed"]
