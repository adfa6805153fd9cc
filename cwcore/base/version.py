"""The version of cwcore, which stored results record."""

__version__ = "0.3.0"
