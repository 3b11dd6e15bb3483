"""The compiled kernels, and the choice among their builds."""

import os
from enum import IntEnum
from importlib import import_module
from typing import TYPE_CHECKING

from vmlmm._errors import InputError
from vmlmm._kernels.host import instruction_sets


class Phase(IntEnum):
    """What a job does next; see `schedule.pxi`."""

    ASSIGN, EFFECTS, GATE, DONE = range(4)


class Weights(IntEnum):
    """How a job updates the mixture weights; see `schedule.pxi`."""

    HELD, CALLER, MODE, SHARES = range(4)


def _choose() -> str:
    available = instruction_sets()
    name = os.environ.get("VMLMM_INSTRUCTION_SET") or available[0]
    if name not in available:
        raise InputError(f"VMLMM_INSTRUCTION_SET is {name!r}, but this machine runs {', '.join(available)}")
    return name


INSTRUCTION_SET = _choose()

if TYPE_CHECKING:
    from vmlmm._kernels import portable as sweeps
else:
    sweeps = import_module(f"{__name__}.{INSTRUCTION_SET}")

__all__ = ["INSTRUCTION_SET", "Phase", "Weights", "sweeps"]
