"""`python -m bkjax`."""

import sys

from bkjax._src.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
