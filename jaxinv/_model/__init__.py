"""The inventory model: problems, suppliers, states and their validation."""
