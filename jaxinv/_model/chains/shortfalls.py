"""Refuse a chain whose limits leave no way to meet its demand, before time is spent on it."""

from collections.abc import Sequence

import numpy as np

from jaxinv._model.stocks import Stocks


def check_supply(
    stocks: Stocks, mean: np.ndarray, std: np.ndarray, names: Sequence[str], sources: Sequence[str]
) -> None:
    """Raise `InputError` if a backlog must grow without limit, or no order can be placed."""
