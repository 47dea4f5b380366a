"""Store label files and predictions as events in an ARF file."""
