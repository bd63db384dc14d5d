"""Dynamic programming on a grid: the Bellman step, iteration, and exact evaluation."""
