"""The contents of an ARF file: names, entries, datasets and times. Nothing here opens a file."""
