"""Checking, describing and copying whole files."""
