"""A catalogue's rows for the sites that supply others, which a history of sales need not have."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxinv._io.tables.cells import folded
from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.sites.tree import SiteTree
from jaxinv._planning.sourcing.offers import Sourcing
from jaxinv._planning.terms import Item


def site_tree(items: Sequence[Item], sourcing: Sourcing) -> tuple[list[Item], SiteTree]:
    """Return `items`, followed by each row above them that they lack, and the tree of all those."""

    def key(item: Item) -> Item:
        return *item[:-1], folded(item[-1])

    rows, parent = list(items), []
    places = {key(item): k for k, item in reversed(list(enumerate(rows)))}
    for item in rows:  # It grows, so that a new hub gets its own source too.
        if (above := sourcing.above(item)) is None:
            parent.append(-1)
            continue
        parent.append(places.setdefault(key(above), len(rows)))
        if parent[-1] == len(rows):
            rows.append(above)
    return rows, SiteTree(np.array(parent, int))


def with_hubs(catalogue: Catalogue, sourcing: Sourcing | None) -> Catalogue:
    """Return `catalogue` with its `tree`, and a row of unknown sales for each hub that it lacks.

    Every row keeps the sales to its own customers, so nothing is counted or doubted twice.
    """
    if sourcing is None or not sourcing.hubs:
        return catalogue
    items, tree = site_tree(catalogue.items, sourcing)
    longer = catalogue.extended(items[len(catalogue.items) :])
    groups = longer.groups and _grouped(longer.groups, tree)
    return dataclasses.replace(longer, groups=groups, tree=tree)


def _grouped(groups: list[str], tree: SiteTree) -> list[str]:
    """Return `groups`, with each hub that has none in the one that all its sites are in."""
    for hubs in tree.upwards():
        found: dict[int, set[str]] = {}
        for row in np.flatnonzero(tree.fed_by(hubs)).tolist():
            found.setdefault(int(tree.parent[row]), set()).add(groups[row])
        for hub, names in found.items():
            groups[hub] = groups[hub] or (names.pop() if len(names) == 1 else "")
    return groups
