"""``python -m torch_fastrfb.cli``."""

import sys

from torch_fastrfb.cli import main

if __name__ == "__main__":
    sys.exit(main())
