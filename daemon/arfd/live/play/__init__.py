"""The play process, which turns what the cards emitted into rows of what was heard, and when."""
