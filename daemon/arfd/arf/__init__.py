"""All the code that uses HDF5: the journal, and reading, writing and checking ARF files."""
