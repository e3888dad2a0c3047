"""``python -m torch_mcde`` is the ``torch-mcde`` command."""

import sys

from torch_mcde.cli import main

if __name__ == "__main__":
    sys.exit(main())
