"""Fuzzers. Each is run by hand, as in `python -m tests.fuzz.tables`."""
