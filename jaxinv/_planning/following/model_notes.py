"""What a plan says of the seasons and the forecast that its model has learnt."""

from collections.abc import Sequence

import numpy as np

from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.following.model import Model
from jaxinv._planning.following.new_forecasts import is_untried


def model_notes(model: Model, catalogue: Catalogue, cycles: Sequence[float]) -> list[str]:
    """Return a note on each of the `cycles`, and on any forecast."""
    notes = []
    for cycle in cycles:
        pools = [season.pool for season in model.seasons if season.cycle == cycle]
        found = f"learnt by {' and '.join(pools)}" if pools else "not borne out by this history"
        notes.append(f"A season of {cycle:.0f} periods is {found}.")
    if not catalogue.unit and not cycles:
        notes.append("The periods have no dates. If there is a season, give its length as cycle.")
    if catalogue.forecast is not None:
        notes.append(f"Expected demand takes {model.trust:.0%} of the forecast's ups and downs.")
        if is_untried(catalogue.forecast, len(catalogue.periods)):
            notes.append("The forecast has no past to be judged by, so it is taken as it stands.")
        if model.trust and np.isnan(catalogue.forecast[:, len(catalogue.periods) :]).all():
            notes.append("The forecast has no future periods, so today's levels cannot use it.")
    return notes
