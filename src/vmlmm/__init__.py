"""Cluster time courses and other grouped data with variational mixtures of linear mixed models."""

from vmlmm._errors import ConvergenceWarning, DataWarning, InputError

__all__ = ["ConvergenceWarning", "DataWarning", "InputError"]
