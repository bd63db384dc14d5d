"""The effects of drivers, in a buyer's words."""

import numpy as np

from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.following.drivers import DriverEffects
from jaxinv._runtime.display import number

# A smaller change in demand would be written as 0%.
_SLIGHT = 0.005


def driver_notes(effects: DriverEffects | None, catalogue: Catalogue, of: np.ndarray) -> list[str]:
    """Return a sentence on each driver. `of` has the number of each item's group."""
    if catalogue.drivers is None:
        return []
    if effects is None:
        return ["Steady levels do not move with the drivers."]
    notes, shared, count = [], effects.shared(of), len(catalogue.driver_names)
    for k, name in enumerate(catalogue.driver_names):
        values, move = catalogue.drivers[..., k], effects.scales.move[k]
        now, after = shared[:, k::count].T / move
        if effects.scales.logged[k]:
            words, step = ("10% off", np.log(0.9)) if now.mean() < 0 else ("10% more", np.log(1.1))
            cause = f"{words} {name!r}"
        elif np.isin(values[~np.isnan(values)], (0, 1)).all():
            cause, step = f"A period with {name!r}", 1.0
        else:
            step = float(f"{move:.1g}")
            cause = f"A rise of {number(step)} in {name!r}"
        effect = _effect(step * now, step * after, own=effects.spread[k::count].any())
        notes.append(
            f"{cause} {effect}"
            if effect
            else f"This history bears out no effect of {name!r}, so it does not move the levels."
        )
    return notes


def _effect(now: np.ndarray, after: np.ndarray, *, own: bool) -> str:
    """Describe each item's change in the logarithm of demand; nothing if there is none."""
    if not (now.any() or after.any() or own):
        return ""
    text = f"sells {_change(now.mean())}"
    if (least := _change(now.min())) != (most := _change(now.max())):
        text += f" (from {least} to {most}, by group)"
    if abs(after.mean()) >= _SLIGHT:
        text += f", and {_change(after.mean())} in the next period"
    return f"{text}.{' Items differ in this, and each follows its own record.' * bool(own)}"


def _change(logarithm: float) -> str:
    share = np.expm1(logarithm)
    if abs(share) < _SLIGHT:
        return "about the same"
    return f"{abs(share):.0%} {'more' if share > 0 else 'less'}"
