"""python -m vmlmm"""

import sys

from vmlmm._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
