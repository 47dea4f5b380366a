"""Import other programs' recordings as ARF entries."""
