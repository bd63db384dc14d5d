"""The parts of `tune`: where to start, what to minimise, and the two searches."""
