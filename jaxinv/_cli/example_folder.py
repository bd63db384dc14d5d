"""`jaxinv example catalogue`: a folder with every file that a buyer's purchase orders need."""

import os
import random
import statistics
from collections.abc import Iterator

from jaxinv._cli.example_sales import WEEKS, as_csv, monday, poisson, sample_items
from jaxinv._runtime.errors import InputError

_TERMS = """\
# The terms of a made-up hardware wholesaler. Paths are relative to this file.
unmet_demand = "lost"
holding_rate = 0.25  # Of an item's lowest price, for a year.
lost_margin = 5  # What a lost sale costs beyond that price, where the price list gives none.
suppliers = "{folder}suppliers.csv"
price_list = "{folder}price_list.csv"
"""
# Containers and volumes are in litres.
_SUPPLIERS = """\
supplier,lead_time,container,minimum_value,fixed_cost,fixed_cost_waived_at,order_every,next_order,\
order_days,closed
Eastport Garden,42 days,9000 @ 950,,,,,,,2025-01-27 to 2025-02-16
Greenacre Tools,7 days,,250,,,,,Mon; Thu,
Harbour Heating,35 days,14000 @ 1300,,,,,,,2025-01-27 to 2025-02-09
Calder Boilers,14 days,,,45,1500,,,,
Lumen Works,28 days,4000 @ 420,,,,,,,
Brightside Electrical,7 days,,,18,400,,,Mon-Fri,
Ironbridge Fixings,14 days,,600,,,2,2024-12-30,,
County Wholesale,3 days,,,,,,,,
"""
_SITES = "site,source,lead_time\nwarehouse,,\nnorth,warehouse,7 days\nsouth,warehouse,7 days\n"
# By group: who is cheapest, who is quicker, and by how much that one is dearer.
_SOURCES = {
    "garden": ("Eastport Garden", "Greenacre Tools", 1.35),
    "heating": ("Harbour Heating", "Calder Boilers", 1.25),
    "lighting": ("Lumen Works", "Brightside Electrical", 1.3),
    "fixings": ("Ironbridge Fixings", "County Wholesale", 1.15),
}
_WEEKS_AWAY = {"Eastport Garden": 6, "Harbour Heating": 5, "Lumen Works": 4}
_WEEKS_AWAY |= {"Ironbridge Fixings": 2, "Calder Boilers": 2}
# Item, description, unit, price, pack, litres, and who sells it: the cheap one, the quick, or both.
_GOODS = """\
hose|Garden hose, 15 m|each|7.80|6|7|both
rake|Lawn rake, ash handle|each|6.40|6|9|both
spade|Digging spade, stainless|each|11.50|6|8|cheap
shears|Hedge shears, 23 cm|each|8.90|12|3|cheap
trowel|Hand trowel|each|2.10|24|0.8|both
planter|Glazed planter, 30 cm|each|9.60|4|28|cheap
sprinkler|Oscillating sprinkler|each|5.70|12|4|cheap
hoe|Dutch hoe|each|7.20|6|6|quick
mower|Electric mower, 34 cm|each|68.00|1|95|quick
barrow|Wheelbarrow, 85 l|each|34.00|1|130|quick
heater|Convector heater, 2 kW|each|16.50|4|24|both
valve|Radiator valve, 15 mm|each|4.30|20|0.4|both
filter|Magnetic system filter|each|27.00|6|4|cheap
lagging|Pipe lagging, 5 x 1 m|pack|3.20|10|14|cheap
thermostat|Room thermostat|each|14.80|10|0.9|both
flue|Flue kit, 60/100 mm|kit|31.00|2|22|cheap
grate|Cast iron grate|each|12.40|4|9|cheap
fan|Stove fan|each|13.90|6|3|quick
boiler|Combi boiler, 24 kW|each|540.00|1|190|quick
stove|Wood stove, 5 kW|each|385.00|1|210|quick
bulb|LED bulbs, 9 W, box of 4|box|3.40|24|1.2|both
lamp|Desk lamp|each|9.20|8|9|both
torch|LED torch|each|4.60|12|0.6|cheap
lantern|Wall lantern|each|12.70|6|11|cheap
dimmer|Dimmer switch|each|6.10|10|0.4|both
batten|LED batten, 1.2 m|each|8.50|10|5|cheap
spotlight|Spotlight, twin|each|10.90|6|4|cheap
shade|Fabric shade, 30 cm|each|5.30|6|18|quick
mast|Floodlight mast, 3 m|each|74.00|1|40|quick
globe|Opal globe, 25 cm|each|19.50|1|20|quick
screw|Wood screws, 4 x 40, box of 200|box|2.60|20|0.5|both
bolt|Hex bolts, M8 x 50, box of 50|box|4.90|10|0.6|both
nut|Hex nuts, M8, box of 100|box|2.20|10|0.3|cheap
washer|Washers, M8, box of 100|box|1.40|20|0.2|cheap
hinge|Butt hinges, 75 mm|pair|1.70|25|0.1|cheap
bracket|Shelf bracket, 200 mm|each|1.10|20|0.4|cheap
rivet|Blind rivets, 4 mm, box of 250|box|3.80|10|0.3|cheap
hook|Cup hooks, bag of 20|bag|0.90|25|0.1|quick
anchor|Shield anchors, M10, box of 10|box|6.70|1|0.4|quick
shackle|Bow shackle, 12 mm|each|2.90|1|0.2|quick
"""
_MARKUP, _NORTH = 0.45, 0.6


def write_catalogue(folder: str) -> list[str]:
    """Write the files into `folder`, unless any is there already. Return their paths."""
    files = {os.path.join(folder, *name.split("/")): text for name, text in _files().items()}
    if taken := [path for path in files if os.path.lexists(path)]:
        raise InputError(
            f"{taken[0]} is there already, so nothing was written. Name another folder: "
            "jaxinv example catalogue FOLDER."
        )
    for path, text in files.items():
        try:
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with open(path, "x", encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    return list(files)


def _files() -> dict[str, str]:
    rng = random.Random(2)
    goods = {name: rest for name, *rest in (line.split("|") for line in _GOODS.splitlines())}
    tables: dict[str, list[tuple[object, ...]]] = {
        "history": [("item", "group", "week", "sales", "in_stock")],
        "price_list": [
            ("item", "supplier", "unit_cost", "pack_size", "price_breaks", "volume", "lost_margin")
        ],
        "stock": [("item", "description", "unit", "inventory")],
        "open_orders": [("order", "supplier", "item", "quantity", "due")],
        "sites/history": [("item", "site", "group", "week", "sales", "in_stock")],
        "sites/stock": [("item", "site", "description", "unit", "inventory")],
        "sites/open_orders": [("order", "supplier", "item", "site", "quantity", "due")],
    }
    orders: dict[tuple[str, int], str] = {}
    for item in sample_items():
        name, (description, unit, price, pack, litres, sold_by) = item.name, goods[item.name]
        for week, sold in item.sales.items():
            when, stocked = (item.group, monday(week)), int(item.in_stock[week])
            north = sum(rng.random() < _NORTH for _ in range(sold))
            tables["history"].append((name, *when, sold, stocked))
            tables["sites/history"].append((name, "north", *when, north, stocked))
            tables["sites/history"].append((name, "south", *when, sold - north, stocked))
        lines = list(_lines(item.group, float(price), int(pack), sold_by))
        margin = f"{_MARKUP * float(price):.2f}"
        tables["price_list"] += [(name, *line, litres, margin) for line in lines]
        rate = statistics.fmean([x for week, x in item.sales.items() if item.in_stock[week]][-6:])
        on_hand = poisson(rng, rate * rng.uniform(2, 5)) * item.in_stock[WEEKS - 1]
        tables["stock"].append((name, description, unit, on_hand))
        for site, share in ("warehouse", 0.5), ("north", _NORTH), ("south", 1 - _NORTH):
            tables["sites/stock"].append((name, site, description, unit, round(share * on_hand)))
        supplier = lines[0][0]
        for wait in range(1, _WEEKS_AWAY.get(supplier, 0), 3):
            if units := int(pack) * round(min(3, _WEEKS_AWAY[supplier]) * rate / int(pack)):
                head = orders.setdefault((supplier, wait), f"PO-{1041 + len(orders)}"), supplier
                tables["open_orders"].append((*head, name, units, due := monday(WEEKS + wait)))
                tables["sites/open_orders"].append((*head, name, "warehouse", units, due))
    return {f"{name}.csv": as_csv(rows) for name, rows in tables.items()} | {
        "terms.toml": _TERMS.format(folder=""),
        "suppliers.csv": _SUPPLIERS,
        "sites/terms.toml": _TERMS.format(folder="../") + 'sites = "sites.csv"\n',
        "sites/sites.csv": _SITES,
    }


def _lines(
    group: str, price: float, pack: int, sold_by: str
) -> Iterator[tuple[str, str, int, str]]:
    """Yield each supplier of an item, with its price, pack and price breaks."""
    cheap, quick, premium = _SOURCES[group]
    if sold_by != "quick":
        breaks = (
            f"{20 * pack} @ {0.94 * price:.2f}" if (group, sold_by) == ("fixings", "both") else ""
        )
        yield cheap, f"{price:.2f}", pack, breaks
    if sold_by == "both":
        yield quick, f"{premium * price:.2f}", 1, ""
    if sold_by == "quick":
        yield quick, f"{price:.2f}", pack, ""
