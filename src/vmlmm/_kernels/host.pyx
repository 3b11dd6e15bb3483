"""What this build and this processor offer, and the names that all builds share."""

include "enums.pxi"

cdef extern from "platform.h":
    bint HAS_OPENMP
    int omp_get_max_threads()
    bint cpu_has_avx2()
    bint cpu_has_avx512()


def has_openmp():
    return HAS_OPENMP


def openmp_threads():
    """The runtime's thread limit, which OMP_NUM_THREADS and threadpoolctl both set."""
    return omp_get_max_threads()


def instruction_sets():
    """The kernel builds that can run here, fastest first."""
    return ["avx512"] * cpu_has_avx512() + ["avx2"] * cpu_has_avx2() + ["portable"]
