"""Start the child processes, watch them, and replace those that fail."""
