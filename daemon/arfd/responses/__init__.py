"""Analyse spikes around stimuli: find the presentations, build trials, and count in bins."""
