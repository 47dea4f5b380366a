"""Sorting one animal's sounds into groups of similar ones."""
