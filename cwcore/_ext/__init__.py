"""The compiled core. Private: its sources are in the top-level `_ext` folder."""
