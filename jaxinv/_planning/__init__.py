"""From a history of demand to a rule for each item, and on to the orders of the day."""
