"""Samples of a scope that holds many units, on which moves are found and first tried."""

from typing import NamedTuple

import numpy as np

from vmlmm._inference.engine import Engine
from vmlmm._inference.runs import Drawn, PartialScope
from vmlmm._utils.arrays import Floats

OFFSHOOT = 0.05  # of a component's units, at most
SAMPLE = 2000  # trials on a larger component use this many of its units
N_WORST = 200
SCREENED = 10_000  # units on which a move is tried first, if its scope has three times as many
PLAIN_FAILURE = -25.0  # nats; a move that gains less there is not tried on all the units


class Screen(NamedTuple):
    """A sample on which a move is tried first.

    A rare cluster may have no unit in a fair one. So one that is `weighted` holds all the units that fit
    worst, and weighs the others up. That also weighs up their noise, and so it can judge only an offshoot.
    """

    scope: PartialScope
    weighted: bool = False

    def passes(self, gain: float, counts: Floats) -> bool:
        if self.weighted:
            return bool(gain > 0 and counts.min() < OFFSHOOT * counts.sum())
        return gain > PLAIN_FAILURE


def is_large(scope: PartialScope) -> bool:
    return scope.size > 3 * SCREENED


def for_trials(engine: Engine, drawn: Drawn) -> tuple[PartialScope, PartialScope]:
    """Two small parts: a fair one, and one rich in the units that fit worst."""
    fair = np.flatnonzero(drawn.lot < SAMPLE / drawn.whole)
    rich = np.union1d(fair[::4], np.flatnonzero(drawn.worst))
    return engine.part(drawn.scope, fair), engine.part(drawn.scope, rich)


def for_screening(engine: Engine, drawn: Drawn) -> tuple[Screen, Screen]:
    """Where to try what was found in each of those."""
    fraction = min(1.0, SCREENED / drawn.whole)
    fair, weights = np.flatnonzero(drawn.lot < fraction), np.where(drawn.worst, 1.0, 1 / fraction)
    weighted = engine.part(drawn.scope, np.arange(len(weights)), weights)
    return Screen(engine.part(drawn.scope, fair)), Screen(weighted, weighted=True)
