"""The array, its cache of overlaps, the likelihood ratio and the F statistics."""
