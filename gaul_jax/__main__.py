"""`python -m gaul_jax`."""

import sys

from gaul_jax.command.main import main

if __name__ == "__main__":
    sys.exit(main())
