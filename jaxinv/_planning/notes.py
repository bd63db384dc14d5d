"""A result's notes as a person scans them: warnings, advice, and one line on the reading."""

import re
from collections.abc import Sequence

from jaxinv._io.tables.history.losses import WARNING

_MOST_WARNINGS = 10
_TABLE = r"(?:[^:]{1,200}: ){0,2}?"
# These say that a table was read in the usual way. No row or unit changed by it.
_ROUTINE = re.compile(
    _TABLE + r"(Going by the dates|Left out as (a title|a repeated header|units or a ruled line)"
    r"|Counted \S+ periods? (before an item's first row as unknown|with no row or value as in "
    r"stock))"
)
# Any note that is none of these kinds gets a line of its own, so a new kind is never hidden.
_READING = re.compile(
    _TABLE + r"(Took|Read|Counted|Left out|Added|Subtracted|Multiplied|Kept|Columns not used"
    r"|Out of stock|Negative demand|Demand is blank|Dates were read|Today is taken|No item has)\b"
)
_ROLE = re.compile(r"(?:History: )?Took column (.+ as the \w+)\.")
_ADVICE = re.compile(r"^History: |(; \w+= \(--[\w-]+\) sets this|, which follows the .*)(?=\.$)")


def sorted_notes(
    notes: Sequence[str], *, where: str, everything: bool = False
) -> tuple[list[str], list[str]]:
    """Return the warnings and the other notes, abridged unless `everything` is wanted.

    `where` says how to see what was left out.
    """
    alarms = [note for note in notes if note.startswith(WARNING)]
    others = [note for note in notes if not note.startswith(WARNING)]
    if everything:
        return alarms, others
    if alarms[_MOST_WARNINGS:]:
        more = f"{WARNING}and {len(alarms) - _MOST_WARNINGS:,} more; see {where}."
        alarms = [*alarms[:_MOST_WARNINGS], more]
    roles, facts, advice = [], [], []
    for note in others:
        if role := _ROLE.fullmatch(note):
            roles.append(role[1])
        elif _READING.match(note) and not _ROUTINE.match(note):
            facts.append(_ADVICE.sub("", note))
        elif not _ROUTINE.match(note):
            advice.append(note)
    if len(advice) < len(others):
        taken = [f"Took {', '.join(roles)}."] * bool(roles)
        advice.append(" ".join(["Reading:", *taken, *facts, f"See {where} for details."]))
    return alarms, advice
