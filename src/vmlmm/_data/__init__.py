"""Checked observations with their design: what the model is fitted to."""

from vmlmm._legacy import old_names

__getattr__ = old_names(__name__)
