"""Textbook rules of a supply chain with given levels, for tests that need no tuning."""

import tomllib

import numpy as np

import jaxinv as ji
from jaxinv._cli.example import bundled_examples


def example(name):
    return ji.SupplyChain.from_dict(tomllib.loads(bundled_examples()[name]))


def given_rule(kind, chain, reorder_point, level):
    points, ones = np.array(reorder_point, float), np.ones(len(level))
    return kind(
        chain,
        level=np.array(level, float),
        cap=np.inf * ones,
        unit=ones,
        reorder_point=points,
        can_order_point=points,
        interval=ones,
    )
