"""Read any ARF file, even while it is being recorded or after a crash."""
