"""Follow the figures in an order line's reason, as a buyer with a calculator would."""

import re

import pytest

_FIGURE = r"\(?(-?[\d.]+)\)?"


def added_up(reason):
    """Return the quantity that `reason` arrives at."""
    total = None
    for clause in reason.replace(",", "").replace("−", "-").split("; "):
        if match := re.fullmatch(rf"level {_FIGURE} - position {_FIGURE}.* = {_FIGURE}", clause):
            level, position, total = map(float, match.groups())
            assert level - position == pytest.approx(total, abs=1e-9)
            continue
        units, word = clause.split()[:2]
        sign = {"more": 1, "fewer": -1}.get(word)
        total = float(units) if sign is None else total + sign * float(units)
    return total
