"""Deciding what a recorder keeps. Reads no clock, ring or file."""
