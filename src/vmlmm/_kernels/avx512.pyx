"""The sweep kernels, built for AVX-512."""

include "sweeps.pxi"
