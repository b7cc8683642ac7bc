"""``python -m relay_r2r`` is ``relay-r2r``."""

import sys

from relay_r2r.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
