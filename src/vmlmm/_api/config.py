"""What this installation can do."""

import platform

import numpy as np
import pandas as pd
import scipy

from vmlmm._kernels import INSTRUCTION_SET, host
from vmlmm._kernels.threads import thread_count
from vmlmm._version import __version__


def show_config() -> None:
    """Print the versions, whether OpenMP is built in, the default threads and the instruction set in use.

    Examples
    --------
    >>> import vmlmm
    >>> vmlmm.show_config()  # doctest: +ELLIPSIS
    vmlmm: ...
    Instruction set: ...
    """
    lines = {
        "vmlmm": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "Libraries": f"numpy {np.__version__}, scipy {scipy.__version__}, pandas {pd.__version__}",
        "OpenMP": "yes" if host.has_openmp() else "no (built without it, so fits use one thread)",
        "Threads": thread_count(None),
        "Instruction set": f"{INSTRUCTION_SET} (available: {', '.join(host.instruction_sets())})",
    }
    print("\n".join(f"{name}: {value}" for name, value in lines.items()))
