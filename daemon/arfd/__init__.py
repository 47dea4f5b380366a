"""A recording daemon for neuroscience and bioacoustics labs."""
