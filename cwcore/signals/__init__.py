"""The source: its parameters, prior, sky position and waveform."""
