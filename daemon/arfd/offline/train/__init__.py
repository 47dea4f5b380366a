"""`arfd train`: make a model for the `syllables` detector from one bird's labels."""
