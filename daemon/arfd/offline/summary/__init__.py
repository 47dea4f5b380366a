"""`arfd summary`: how much each animal was recorded, by day or hour. No sample is read."""
