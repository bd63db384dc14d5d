"""Tuning the rules of a supply chain."""
