"""Readers for what a recorder gets from other processes: events, played sounds and sync pairs."""
