"""The learning curve: a picture and a table of what feedback rules have judged, day by day."""
