"""Starting the child processes, watching them, and replacing those that fail."""
