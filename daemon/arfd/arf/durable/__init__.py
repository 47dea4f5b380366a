"""Changing a file's bytes so that a crash leaves a whole commit. Knows nothing of HDF5."""
