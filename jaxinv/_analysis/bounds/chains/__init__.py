"""Lower bounds on the cost of a supply chain."""
