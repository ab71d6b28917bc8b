"""`sample`: warm up, draw, judge and store."""
