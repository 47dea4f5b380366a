"""Running a detector over stored files, and choosing its settings."""
