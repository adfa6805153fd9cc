"""Joining several collaborations' data sets, as they are published, into one array."""
