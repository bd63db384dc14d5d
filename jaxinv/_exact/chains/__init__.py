"""Supply chains that reduce to one stock."""
