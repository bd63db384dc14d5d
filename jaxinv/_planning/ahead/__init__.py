"""What is known ahead: drivers, events, and the items that are new or replaced."""
