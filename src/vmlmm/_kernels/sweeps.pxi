# The sweep kernels. They are compiled once for each instruction set.

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid

include "lanes.pxi"
include "linalg.pxi"
include "records.pxi"
include "components.pxi"
include "tiles.pxi"
include "coupled.pxi"
include "separable.pxi"
include "reports.pxi"
include "collapsed.pxi"
include "factorised.pxi"
include "weights.pxi"
include "schedule.pxi"
include "job.pxi"
