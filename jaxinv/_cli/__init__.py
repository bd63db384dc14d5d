"""The command line: its commands, and the pieces that they share.

No module here imports JAX at the top, so that `jaxinv --help` answers at once. Commands reach the
library through the lazy names of `jaxinv`, or import inside their function.
"""
