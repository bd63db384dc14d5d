"""The baseline that a data scientist would build: gradient-boosted quantiles of coming demand.

One model serves the whole catalogue, in units of each item's recent mean. It is trained once, on
the periods before the cut. LightGBM (Ke and others, 2017) is imported only when one is trained.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

Table = Float[np.ndarray, "items periods"]

_OPTIONS = {"objective": "quantile", "learning_rate": 0.1, "num_leaves": 24, "max_bin": 127}
_OPTIONS |= {"min_data_in_leaf": 60, "num_threads": 1, "verbose": -1}
_TREES, _YEAR = 150, 52


def features(
    demand: pd.DataFrame, drivers: Mapping[str, pd.DataFrame], coming: range, yearly: bool = True
) -> tuple[Float[np.ndarray, "items periods features"], Table]:
    """Describe each item before each period, and return its scale. Tables are periods by items.

    Only the drivers reach into the periods that are `coming`, which count from that period.
    """
    past = demand.shift(1)
    scale = past.ewm(alpha=0.05).mean()
    scale = scale.where(scale > 0)

    def described() -> Iterator[pd.DataFrame]:
        yield from (np.log(scale), (past == 0).ewm(alpha=0.1).mean())
        recent = past, past.shift(1), past.ewm(alpha=0.3).mean(), past.rolling(13, 1).min()
        medians = (past.rolling(window, 1).median() for window in (8, 26))
        yield from (each / scale for each in (*recent, *medians, past.rolling(13, 2).std()))
        if yearly:
            # What the same periods brought a year ago, for the item and for the catalogue.
            then = sum(demand.shift(_YEAR - k) for k in coming) / len(coming)
            usual = scale.shift(_YEAR).where(then.notna())
            yield then / usual
            yield (0 * scale).add(then.where(usual > 0).sum(axis=1) / usual.sum(axis=1), axis=0)
        for table in drivers.values():
            usual, last = table.shift(1).ewm(alpha=0.08).mean(), table.shift(-coming[-1])
            yield from (last, last / usual.where(usual > 0))
            yield from (table.shift(back - coming[-1]) - usual for back in range(3))

    return np.stack([x.to_numpy("float32").T for x in described()], axis=-1), scale.to_numpy().T


def quantiles(
    demand: pd.DataFrame,
    drivers: Mapping[str, pd.DataFrame],
    groups: np.ndarray,
    cut: int,
    coming: range,
    shares: Sequence[float],
    *,
    yearly: bool,
) -> list[Table]:
    """Return these quantiles of the total demand of the `coming` periods, from the `cut` on."""
    import lightgbm

    inputs, scale = features(demand, drivers, coming, yearly)
    inputs = np.dstack([inputs, np.broadcast_to(groups[:, None], scale.shape)])
    target = sum(demand.shift(-k) for k in coming).to_numpy().T / scale
    seen = np.isfinite(target) & (np.arange(len(demand)) + coming[-1] < cut)
    about = {"weight": scale[seen], "categorical_feature": [inputs.shape[-1] - 1]}
    data = lightgbm.Dataset(inputs[seen], target[seen], **about, params=_OPTIONS)
    later, found = inputs[:, cut:], []
    for share in shares:
        model = lightgbm.train(_OPTIONS | {"alpha": share}, data, _TREES)
        ratios = model.predict(later.reshape(-1, later.shape[-1]), num_threads=1)
        found.append(np.nan_to_num(ratios.reshape(len(later), -1) * scale[:, cut:]).clip(min=0))
    return found


Orders = Callable[[int, np.ndarray, np.ndarray], list[np.ndarray]]
"""From the periods since the cut, the inventory and the units due, an order for each supplier."""


def for_lost_sales(medians: Sequence[Table], level: Table) -> Orders:
    """Run the stock down by `medians` until an order arrives, and fill it up to `level` then."""

    def orders(now: int, inventory: np.ndarray, due: np.ndarray) -> list[np.ndarray]:
        for arriving, median in zip(due.T, medians, strict=True):
            inventory = (inventory + arriving - median[:, now]).clip(min=0)
        return [(level[:, now] - inventory).clip(min=0)]

    return orders


def for_backlog(lead_times: Sequence[int], levels: Sequence[Table]) -> Orders:
    """Order up to each supplier's level, counting what arrives within its lead time."""

    def orders(now: int, inventory: np.ndarray, due: np.ndarray) -> list[np.ndarray]:
        found: list[np.ndarray] = []
        for lead, level in zip(lead_times, levels, strict=True):
            position = inventory + due[:, : lead + 1].sum(axis=1) + sum(found)
            found.append((level[:, now] - position).clip(min=0))
        return found

    return orders
