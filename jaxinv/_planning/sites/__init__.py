"""Sites that supply others: their rows, their demand, and the terms that set their levels."""
