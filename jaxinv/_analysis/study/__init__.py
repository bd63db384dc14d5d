"""`study`: a problem at every combination of some of its numbers."""
