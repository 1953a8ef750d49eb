"""`python -m jaxmttkrp`."""

import sys

from jaxmttkrp._cli import main

if __name__ == "__main__":
    sys.exit(main())
