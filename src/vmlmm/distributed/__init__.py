"""Fit units that are sharded across the workers of a Dask cluster. Needs the `dask` extra."""

from vmlmm.distributed._fit import ShardedFit, fit

__all__ = ["ShardedFit", "fit"]
