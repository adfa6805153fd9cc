"""The noise model: its settings, its terms and their spellings, and its algebra."""
