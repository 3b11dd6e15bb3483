"""Cluster time courses and other grouped data with variational mixtures of linear mixed models."""

from vmlmm import design, plot, simulate
from vmlmm._anndata import cluster_anndata
from vmlmm._bootstrap import bootstrap
from vmlmm._config import show_config
from vmlmm._data import Data
from vmlmm._errors import ConvergenceWarning, DataWarning, InputError
from vmlmm._model import MLMM
from vmlmm._priors import Priors
from vmlmm._results import Result
from vmlmm._version import __version__
from vmlmm._workflow import build_data, cluster, predict

__all__ = [
    "MLMM",
    "ConvergenceWarning",
    "Data",
    "DataWarning",
    "InputError",
    "Priors",
    "Result",
    "__version__",
    "bootstrap",
    "build_data",
    "cluster",
    "cluster_anndata",
    "design",
    "plot",
    "predict",
    "show_config",
    "simulate",
]
