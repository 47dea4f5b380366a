"""Spikes around stimuli: which presentations there were, their trials, and the counts in bins."""
