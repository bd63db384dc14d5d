"""What today's tables say of the future, joined to what the plan remembers of it."""

from typing import Any, cast

from jaxinv._io.tables.cells import option
from jaxinv._io.tables.history.losses import WARNING
from jaxinv._io.tables.sources import Source
from jaxinv._planning.ahead.drivers import DriverSource, column_names, missing_ahead
from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.ordering.updating import settings_of
from jaxinv._planning.result import Plan
from jaxinv._planning.settings import FOLLOWING


def driven(
    plan: Plan,
    past: Catalogue | None,
    source: DriverSource | None,
    ahead: int,
    lead_time: int,
    **reading: Any,
) -> tuple[Catalogue | None, list[str]]:
    """Return `past` with the drivers in `source`, if that is a table, and notes on them."""
    if past is None or past.drivers is None or plan.method != FOLLOWING:
        cause = "is steady" if settings_of(plan).driver_names else "was made without drivers"
        return past, [
            f"{WARNING}the plan {cause}, so the drivers do not move its orders. Plan again with "
            f"them and the method 'following', or state their effect with {option('events')}."
        ] * (source is not None)
    settings, earlier = settings_of(plan), len(past.notes)
    if source is not None and not column_names(source):
        past = past.with_drivers(cast(Source, source), settings.reader(**reading))
    assert past.named_drivers is not None
    periods = lead_time + 1
    missing = missing_ahead(past.named_drivers, len(past.periods) + max(ahead, 0), periods)
    return past, [*past.notes[earlier:], *(f"Drivers: {note}" for note in missing)]
