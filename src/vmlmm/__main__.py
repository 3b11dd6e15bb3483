"""python -m vmlmm"""

import sys

from vmlmm._cli import main

if __name__ == "__main__":
    sys.exit(main())
