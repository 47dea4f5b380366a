"""arfd's tests. Their folders mirror the source tree."""
