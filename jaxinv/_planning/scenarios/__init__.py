"""Today's orders from the user's own sample paths or quantiles."""
