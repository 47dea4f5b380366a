"""The learning curve: what feedback rules have judged, day by day, as a picture and a table."""
