"""General helpers for folders, logging, text, audio files and compiling."""
