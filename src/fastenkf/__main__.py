"""`python -m fastenkf` is the `fastenkf` command."""

import sys

from fastenkf.cli import main

if __name__ == "__main__":
    sys.exit(main())
