"""Checks of a history for accidents, and of levels and orders against the history."""
