# The sweep kernels. They are compiled once for each instruction set.

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid

from vmlmm._kernels.requests import UnitReport, WhitenedSums

include "enums.pxi"
include "vectors/lanes.pxi"
include "vectors/linalg.pxi"
include "runs/records.pxi"
include "runs/components.pxi"
include "passes/student.pxi"
include "passes/sphere.pxi"
include "passes/tiles.pxi"
include "passes/coupled.pxi"
include "passes/separable.pxi"
include "passes/gaps.pxi"
include "passes/reports.pxi"
include "passes/shortlists.pxi"
include "passes/powers.pxi"
include "passes/whitened.pxi"
include "passes/frames.pxi"
include "passes/collapsed.pxi"
include "passes/factorised.pxi"
include "runs/gating.pxi"
include "runs/driver.pxi"
include "starts/centres.pxi"
include "starts/merging.pxi"
include "runs/job.pxi"
