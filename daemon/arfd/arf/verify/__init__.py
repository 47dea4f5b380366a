"""Check, summarise and copy whole ARF files."""
