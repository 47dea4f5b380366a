"""Decide what a recorder keeps, without reading any clock, ring or file."""
