"""The same problems in other libraries. Each takes the problem as its file would give it."""
