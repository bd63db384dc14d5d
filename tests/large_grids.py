"""The method for large grids, made to run on small ones."""

from jaxinv._exact.grid import states
from jaxinv._exact.methods import iteration, run


def treat_as_large(patch, single=False):
    """Sweep in several blocks, keep decisions in stages, and list nothing unasked."""
    patch.setattr(states, "LARGE_STATES", 0)
    patch.setattr(states, "block_of", lambda grid, mesh=None: 2 * (len(grid.shape) > 2))
    patch.setattr(iteration, "DEFERRED_STATES", 0)
    if single:
        patch.setattr(run, "_LARGE_SWEEP", 0)
