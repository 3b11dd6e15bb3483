"""Cluster time courses and other grouped data with variational mixtures of linear mixed models."""

import typing as _typing
from importlib import import_module as _import_module

from vmlmm import _legacy
from vmlmm._utils.environment import is_the_command as _is_the_command
from vmlmm._utils.errors import ConvergenceWarning, DataWarning, InputError
from vmlmm._version import __version__

# The command imports each of these when it first uses it, so that `vmlmm --help` waits for no library.
_SUBMODULES = ("design", "plot", "simulate")
_HOMES = {
    "Data": "_data.data",
    "MLMM": "_model.estimator",
    "Priors": "_inference.priors",
    "Result": "_api.result",
    "bootstrap": "_model.bootstrap",
    "build_data": "_api.workflow",
    "cluster": "_api.workflow",
    "cluster_anndata": "_api.anndata",
    "predict": "_api.workflow",
    "show_config": "_api.config",
}

if _typing.TYPE_CHECKING:
    from vmlmm import design, plot, simulate
    from vmlmm._api.anndata import cluster_anndata
    from vmlmm._api.config import show_config
    from vmlmm._api.result import Result
    from vmlmm._api.workflow import build_data, cluster, predict
    from vmlmm._data.data import Data
    from vmlmm._inference.priors import Priors
    from vmlmm._model.bootstrap import bootstrap
    from vmlmm._model.estimator import MLMM
else:

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return _import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals().setdefault(name, getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name))

    # A program gets them at once, so that limits on threads that it sets next reach the libraries.
    if not _is_the_command():
        for _name in (*_SUBMODULES, *_HOMES):
            __getattr__(_name)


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
