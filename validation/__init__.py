"""Checks that are too long for the tests. Run one as `python -m validation.NAME`."""

import sys
import warnings

import cwcore

warnings.simplefilter("ignore", cwcore.CwcoreWarning)  # each result keeps its own


class Table:
    """Prints Markdown rows as they come, and ends with status 1 if any missed."""

    def __init__(self, *header: str) -> None:
        self.missed = 0
        print("|", " | ".join(header), "|\n|" + " --- |" * len(header), flush=True)

    def row(self, *cells: object, passed: bool = True) -> None:
        self.missed += not passed
        print("|", " | ".join(map(str, cells)), "|" + " MISSED" * (not passed), flush=True)

    def __enter__(self) -> "Table":
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if self.missed and error is None:
            sys.exit(f"{self.missed} checks missed.")
