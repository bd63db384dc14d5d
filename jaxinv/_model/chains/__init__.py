"""Several stocks that share an order, a budget or a warehouse."""
