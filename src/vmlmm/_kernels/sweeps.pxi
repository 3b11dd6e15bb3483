# The sweep kernels. They are compiled once for each instruction set.

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid

from vmlmm._kernels.requests import CohortResult, UnitReport, WhitenedSums

include "enums.pxi"
include "lanes.pxi"
include "linalg.pxi"
include "records.pxi"
include "components.pxi"
include "tiles.pxi"
include "coupled.pxi"
include "separable.pxi"
include "gaps.pxi"
include "reports.pxi"
include "shortlists.pxi"
include "whitened.pxi"
include "frames.pxi"
include "collapsed.pxi"
include "factorised.pxi"
include "gating.pxi"
include "driver.pxi"
include "centres.pxi"
include "merging.pxi"
include "job.pxi"
include "series.pxi"
