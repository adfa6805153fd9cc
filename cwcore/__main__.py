"""Lets `python -m cwcore` stand for the `cwcore` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
