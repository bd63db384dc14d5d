"""`jaxinv example`: the bundled problem files, and a made-up catalogue for `plan` and `order`.

The catalogue rests only on `random.random`, whose sequence is the same in every Python version.
"""

import datetime
import difflib
import math
import random
import statistics
from collections.abc import Iterable, Iterator
from importlib import resources
from typing import Annotated, NamedTuple

import typer

from jaxinv._cli.output import fields, show
from jaxinv._runtime.errors import InputError

_WEEKS, _YEAR = 156, 52
_FIRST_MONDAY = datetime.date(2022, 1, 3)
_SEA_LEAD_TIME = 4  # That of `jaxinv example terms`.


def bundled_examples() -> dict[str, str]:
    """The text of each example, by name. Its first line is a comment that describes it."""
    files = resources.files("jaxinv").joinpath("_examples").iterdir()
    return {
        file.name.removesuffix(".toml"): file.read_text(encoding="utf-8")
        for file in sorted(files, key=lambda file: file.name)
        if file.name.endswith(".toml")
    }


def example(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="The example to print. Omit it for the list."),
    ] = None,
) -> None:
    """List the example problems and tables, or print one to start from."""
    examples = bundled_examples()
    tables = {
        "history": ("Three years of made-up weekly sales of 40 items, as CSV.", history_csv),
        "stock": ("The stock and open orders of those items, as CSV.", stock_csv),
    }
    if name is None:
        show(
            fields((key, text.splitlines()[0].lstrip("# ")) for key, text in examples.items()),
            "\nSave one with: jaxinv example NAME > problem.toml",
            "\nTables for `jaxinv plan` and `jaxinv order`:",
            fields((key, description) for key, (description, _) in tables.items()),
        )
    elif name in examples:
        print(examples[name], end="")
    elif name in tables:
        print(tables[name][1](), end="")
    else:
        names = [*examples, *tables]
        near = difflib.get_close_matches(name.lower(), names, n=1)
        remedy = f"Did you mean {near[0]!r}?" if near else f"Choose from {', '.join(names)}."
        raise InputError(f"There is no example {name!r}. {remedy}")


class _SampleGroup(NamedTuple):
    """Items that share a season. At its `peak` week, demand is `exp(swing)` times the usual."""

    name: str
    peak: int
    swing: float
    items: str


class _SampleItem(NamedTuple):
    """An item's sales by week, from its launch, and whether it was in stock."""

    name: str
    group: str
    sales: dict[int, int]
    in_stock: dict[int, bool]


_GROUPS = (
    _SampleGroup(
        "garden", 20, 0.7, "hose rake spade shears trowel planter sprinkler hoe mower barrow"
    ),
    _SampleGroup(
        "heating", 1, 0.8, "heater valve filter lagging thermostat flue grate fan boiler stove"
    ),
    _SampleGroup(
        "lighting", 47, 0.4, "bulb lamp torch lantern dimmer batten spotlight shade mast globe"
    ),
    _SampleGroup(
        "fixings", 30, 0.1, "screw bolt nut washer hinge bracket rivet hook anchor shackle"
    ),
)
# By an item's place in its group: its usual weekly demand, and the course of its life.
_KINDS = (
    *((90, "drifts"), (45, "drifts"), (25, "grows"), (35, "fades"), (30, "is launched")),
    *((14, "drifts"), (8, "drifts"), (12, "dies"), (1.2, "drifts"), (0.4, "drifts")),
)


def history_csv() -> str:
    """Three years of weekly sales of 40 items, for `jaxinv plan`."""
    rows = (
        (item.name, item.group, _monday(week), sold, int(item.in_stock[week]))
        for item in _catalogue()
        for week, sold in item.sales.items()
    )
    return _csv(("item", "group", "week", "sales", "in_stock"), rows)


def stock_csv() -> str:
    """The stock and open orders of those items, for `jaxinv order`."""
    rng, rows = random.Random(1), []
    for item in _catalogue():
        sales = [sold for week, sold in item.sales.items() if item.in_stock[week]]
        rate = statistics.fmean(sales[-6:])
        on_hand = _poisson(rng, rate * rng.uniform(0.3, 2)) * item.in_stock[_WEEKS - 1]
        due = [_poisson(rng, rate) for _ in range(_SEA_LEAD_TIME)]
        rows.append((item.name, on_hand, *due))
    return _csv(("item", "inventory", *(f"due_{k}" for k in range(_SEA_LEAD_TIME))), rows)


def _catalogue() -> Iterator[_SampleItem]:
    rng = random.Random(0)
    for group in _GROUPS:
        for name, (usual, course) in zip(group.items.split(), _KINDS, strict=True):
            size, turn = usual * rng.uniform(0.7, 1.4), int(rng.uniform(60, 120))
            item, drift, weeks_out = _SampleItem(name, group.name, {}, {}), 0.0, 0
            for week in range(turn if course == "is launched" else 0, _WEEKS):
                drift = 0.98 * drift + 0.05 * _normal(rng)
                season = group.swing * math.cos(math.tau * (week - group.peak) / _YEAR)
                noise = 0.15 * _normal(rng)
                rate = size * _life(course, week, turn) * math.exp(drift + season + noise)
                if not weeks_out and rng.random() < 0.012:
                    weeks_out = int(rng.uniform(1, 5))
                served = rng.uniform(0, 0.3) if weeks_out else 1
                item.sales[week] = _poisson(rng, rate * served)
                item.in_stock[week] = not weeks_out
                weeks_out = max(weeks_out - 1, 0)
            yield item


def _life(course: str, week: int, turn: int) -> float:
    """Demand as a share of the usual level, for an item whose trend starts in the week `turn`."""
    since = max(week - turn, 0)
    return {
        "drifts": 1,
        "grows": 1 + since / 40,
        "fades": math.exp(-since / 40),
        "is launched": 1 - math.exp(-(since + 1) / 8),
        "dies": max(1 - since / 20, 0),
    }[course]


def _normal(rng: random.Random) -> float:
    return statistics.NormalDist().inv_cdf(rng.random())


def _poisson(rng: random.Random, mean: float) -> int:
    """The arrivals of a Poisson process of rate 1 before the time `mean`."""
    count, time = 0, 0.0
    while (time := time - math.log(1 - rng.random())) < mean:
        count += 1
    return count


def _monday(week: int) -> datetime.date:
    return _FIRST_MONDAY + datetime.timedelta(weeks=week)


def _csv(header: tuple[str, ...], rows: Iterable[tuple[object, ...]]) -> str:
    return "".join(",".join(map(str, row)) + "\n" for row in (header, *rows))
