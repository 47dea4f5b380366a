"""Control arfd from Python."""
