"""`python -m tacp_torch` is the `tacp` command."""

import sys

from tacp_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
