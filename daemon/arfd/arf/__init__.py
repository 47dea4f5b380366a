"""Everything that knows HDF5: the journal, and reading, writing and checking ARF files."""
