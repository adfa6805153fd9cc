"""The fixed noise model: its settings, the spellings of its values, and its algebra."""
