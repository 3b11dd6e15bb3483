"""A frozen record of a clustering, and the tables that are made from it."""

from vmlmm._legacy import old_names

__getattr__ = old_names(__name__)
