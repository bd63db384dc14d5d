"""A plan as one page for a manager."""
