"""Measure sounds and spikes. These functions take and return arrays, and use no files."""
