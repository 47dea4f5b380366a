"""What an ARF file holds: its names, entries, datasets and times. Opens no file."""
