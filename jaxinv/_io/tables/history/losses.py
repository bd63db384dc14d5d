"""The units that reading left out of a history, by item and by cause."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxinv._io.tables.cells import WARNING

_ALARMING_SHARE = 0.1


class LostVolumeWarning(UserWarning):
    """Reading left out much of a history."""


def units(amount: float) -> str:
    return f"{round(float(amount), 6):,.10g} unit{'s' * bool(amount != 1)}"


@dataclasses.dataclass(frozen=True, eq=False)
class Losses:
    """Each item's total sales in the table, and the units that were left out for each cause."""

    volume: Float[np.ndarray, " items"]
    causes: dict[str, Float[np.ndarray, " items"]] = dataclasses.field(default_factory=dict)

    def by_item(self) -> dict[int, str]:
        """A note for each item that had units left out."""
        found: dict[int, list[str]] = {}
        for cause, amounts in self.causes.items():
            for k in np.flatnonzero(amounts > 0).tolist():
                found.setdefault(k, []).append(f"{units(amounts[k])} {cause}")
        return {
            k: f"Read {units(self.volume[k])} of sales; left out {', '.join(parts)}."
            for k, parts in found.items()
        }

    def warnings(self) -> list[str]:
        """A warning, if more than a tenth of the volume was left out."""
        totals = {cause: amounts.sum() for cause, amounts in self.causes.items() if amounts.any()}
        lost, volume = sum(totals.values()), self.volume.sum()
        if not volume or lost <= _ALARMING_SHARE * volume:
            return []
        parts = ", ".join(f"{units(amount)} {cause}" for cause, amount in totals.items())
        return [
            f"{WARNING}reading left out {lost / volume:.0%} of the volume of {units(volume)}: "
            f"{parts}. Check that this is meant."
        ]
