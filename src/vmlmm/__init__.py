"""Cluster time courses and other grouped data with variational mixtures of linear mixed models."""

from vmlmm import simulate
from vmlmm._config import show_config
from vmlmm._data import Data
from vmlmm._errors import ConvergenceWarning, DataWarning, InputError
from vmlmm._model import MLMM
from vmlmm._priors import Priors
from vmlmm._version import __version__

__all__ = [
    "MLMM",
    "ConvergenceWarning",
    "Data",
    "DataWarning",
    "InputError",
    "Priors",
    "__version__",
    "show_config",
    "simulate",
]
