"""The version of cwcore, which stored results record."""

__version__ = "0.2.0"
