"""Measurements of speed and accuracy. Each is run as in `python -m benchmarks.speed`."""
