"""Simulated data: mock arrays, and realisations of their noise with a source."""
