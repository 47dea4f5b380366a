"""Change a file's bytes so that a crash always leaves a whole commit. No HDF5 is used here."""
