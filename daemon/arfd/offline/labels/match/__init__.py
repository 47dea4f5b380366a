"""Find the entry, channel and samples that each label belongs to."""
