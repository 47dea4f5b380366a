"""Detectors, which turn samples into events. They use no process, ring or file."""
