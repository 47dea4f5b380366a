"""Reading any ARF file, also while it is recorded or after a crash."""
