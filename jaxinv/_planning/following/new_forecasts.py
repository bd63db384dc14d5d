"""Forecasts that have no past to be measured against, as when only future periods are given."""

import dataclasses

import numpy as np

from jaxinv._planning.following.model import Model, own_index
from jaxinv._planning.items import Items

# With fewer past forecasts, an item's level has not yet settled on their scale.
_FEWEST = 8


def is_untried(forecast: np.ndarray | None, periods: int) -> bool:
    """Return whether there is a forecast, but none of the first so many `periods` can test it.

    A single past forecast cannot, since it only sets the scale.
    """
    if forecast is None:
        return False
    given = ~np.isnan(forecast)
    return bool(given[:, periods:].any() and given[:, :periods].sum(axis=1).max() <= 1)


def on_trust(model: Model, items: Items) -> Model:
    """Return `model`, trusting the forecast fully if there was no past from which to learn."""
    untried = is_untried(items.history.forecast, items.history.periods)
    return dataclasses.replace(model, trust=np.array(1.0)) if untried else model


def at_face_value(model: Model, items: Items) -> Items:
    """Return `items`, with the demand that `model` expected standing in for earlier forecasts.

    A forecast counts as a multiple of those before it. So one that has few is measured against the
    item's own demand, and then counts for just the units that it says.
    """
    history = items.history
    if history.forecast is None or not model.trust:
        return items
    given = ~np.isnan(history.forecast)
    # Plans that remember no history keep the meaning that a few past forecasts had for them.
    fewest = _FEWEST if items.settings.history else 1
    rows = np.flatnonzero(given.any(axis=1) & (given[:, : history.periods].sum(axis=1) < fewest))
    own, forecast = history.take(rows), history.forecast.copy()
    before = ~np.logical_or.accumulate(given[rows, : history.periods], axis=1)
    season, known = own_index(model, own, history.periods), ~np.isnan(own.demand)
    known &= before
    weights = known * (1 - model.rate) ** (known.sum(axis=1, keepdims=True) - known.cumsum(axis=1))
    level = np.nansum(weights * own.demand, axis=1) / (np.sum(weights * season, axis=1) + 1e-30)
    past = forecast[rows, : history.periods]
    stand_in = before & (level > 0)[:, None]
    forecast[rows, : history.periods] = np.where(stand_in, level[:, None] * season, past)
    return dataclasses.replace(items, history=history._replace(forecast=forecast))
