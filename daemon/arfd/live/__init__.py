"""The daemon: a folder for each kind of process, and one for the memory that they share."""
