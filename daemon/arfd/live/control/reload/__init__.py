"""Check an edited configuration, and make it the run's next generation."""
