"""`python -m jaxmajor`."""

import sys

from jaxmajor._cli import main

if __name__ == "__main__":
    sys.exit(main())
