"""The estimator, and a fit on the scale of the user."""

from vmlmm._legacy import old_names

__getattr__ = old_names(__name__)
