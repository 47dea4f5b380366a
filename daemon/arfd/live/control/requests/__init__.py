"""Answering the control socket, and keeping what its requests have changed."""
