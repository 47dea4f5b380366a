"""`arfd detect`: run a detector over stored files, and choose its settings."""
