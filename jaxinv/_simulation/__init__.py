"""Policies run forward in time: one period, whole paths, and learning from them."""
