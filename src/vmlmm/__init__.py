"""Cluster time courses and other grouped data with variational mixtures of linear mixed models."""

from vmlmm import _legacy, design, plot, simulate
from vmlmm._api.anndata import cluster_anndata
from vmlmm._api.config import show_config
from vmlmm._api.result import Result
from vmlmm._api.workflow import build_data, cluster, predict
from vmlmm._data.data import Data
from vmlmm._inference.priors import Priors
from vmlmm._model.bootstrap import bootstrap
from vmlmm._model.estimator import MLMM
from vmlmm._utils.errors import ConvergenceWarning, DataWarning, InputError
from vmlmm._version import __version__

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

_legacy.register()
