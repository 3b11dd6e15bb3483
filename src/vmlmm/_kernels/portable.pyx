"""The sweep kernels, built for any processor."""

include "sweeps.pxi"
