"""The sweep kernels, built for AVX2 with FMA."""

include "sweeps.pxi"
