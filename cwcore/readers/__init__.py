"""Pulsars, noise values and distances, from files and from other packages' objects."""
