"""From the levels of single rows to orders that share containers, minimums, budgets and hubs."""
