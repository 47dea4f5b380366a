"""Checking an edited configuration, and making it the run's next generation."""
