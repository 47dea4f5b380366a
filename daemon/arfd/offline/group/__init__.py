"""`arfd group`: sort one animal's sounds into groups of similar sounds."""
