"""A pulsar's timing data, its names and its distance."""
