"""Files that are always whole. Nothing here knows about inventory."""
