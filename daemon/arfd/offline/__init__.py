"""The commands that work on stored files, without a running daemon."""
