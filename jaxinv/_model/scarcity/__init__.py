"""Sharing out what is scarce."""
