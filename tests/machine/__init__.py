"""Trials on an emulated computer, run by hand with `python -m tests.machine`."""
