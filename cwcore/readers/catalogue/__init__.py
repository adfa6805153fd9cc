"""A table of galaxies: its cells, what its columns mean, and its rows in plain units."""
