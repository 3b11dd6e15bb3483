"""Which moves have failed, so that none is tried twice on the same units."""

import numpy as np
from scipy.spatial.distance import cdist

from vmlmm._inference.surveys import SKETCH
from vmlmm._utils.arrays import Floats

Core = tuple[int, ...]


class Failures:
    """Components are renumbered all the time, so a move is known by its kind and a sketch of its units.

    `known` is the search's own record, and is updated in place. A move is worth another try once the share
    `changed` of its units has changed.
    """

    def __init__(
        self, known: dict[str, list[list[float]]], sketches: Floats, counts: Floats, changed: float
    ) -> None:
        self._known, self._sketches, self._counts, self._changed = known, sketches, counts, changed

    def untried(self, kind: str, cores: list[Core]) -> list[Core]:
        known = np.array(self._known.get(kind, [])).reshape(-1, SKETCH)
        sketches = np.array([self._sketches[list(core)].sum(axis=0) for core in cores]).reshape(-1, SKETCH)
        sizes = np.array([self._counts[list(core)].sum() for core in cores])
        change = cdist(sketches, known, "sqeuclidean").min(axis=1, initial=np.inf) / SKETCH
        return [cores[i] for i in np.flatnonzero(change >= self._changed * sizes)]

    def remember(self, kind: str, cores: list[Core]) -> None:
        self._known.setdefault(kind, []).extend(
            self._sketches[list(core)].sum(axis=0).tolist() for core in cores
        )
