"""Add entries, samples and events to an ARF file, through the journal."""
