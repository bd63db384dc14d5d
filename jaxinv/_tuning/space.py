"""A policy's parameters as one vector, with their scales, limits and starting points."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxinv._model.order_terms import rounded_down, rounded_up
from jaxinv._model.state import Policy, State, checked_orders
from jaxinv._runtime.arrays import Numeric, aligned, namespace
from jaxinv.policies._rule import LISTS, Rule

FEW_PARAMETERS = 16
"""A module with more parameters than this is trained like a neural network."""


class Space(eqx.Module):
    """The search space of a policy. Its arrays end in an axis of n parameters.

    Attributes:
        template: The policy, whose floating-point leaves are the parameters; or a tuple of
            them, if the space is one of a `family`.
        starts: One row per starting point.
        units: For each start, the typical size of a useful change in each parameter.
        lower: The least value of each parameter.
        upper: The greatest.
        ceiling: The index of a parameter that each may not exceed, as s may not exceed S.
        anchor: The index of the parameter that each moves with during descent, or -1. Raising
            all levels together and changing their gaps are nearly independent; one level is not.
        lattice: What each parameter ends as a multiple of, or 0.
        moves: The directions of the local search, in -1, 0 and 1. The first is no move.
        smooth: Whether cost is continuous in the parameters, so pathwise gradients are right.
        member: The index of the space's own policy in such a tuple.
    """

    template: PyTree
    starts: Numeric
    units: Numeric
    lower: Numeric
    upper: Numeric
    ceiling: Numeric
    anchor: Numeric
    lattice: Numeric
    moves: Numeric
    smooth: bool = eqx.field(static=True)
    member: Numeric | None = None

    @classmethod
    def family(cls, spaces: Sequence[Self]) -> list[Self]:
        """Return `spaces` with one template and one number of parameters, to share programs."""
        templates = tuple(space.template for space in spaces)
        count, smooth = max(len(s.lower) for s in spaces), all(s.smooth for s in spaces)

        def padded(space: Self, member: int) -> Self:
            own = len(space.lower)
            arrays = {
                name: np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count - own)])
                for name, array in vars(space).items()
                if isinstance(array, np.ndarray)
            }
            arrays["ceiling"][own:], arrays["anchor"][own:] = np.arange(own, count), -1
            return cls(templates, **arrays, smooth=smooth, member=np.array(member, "int32"))

        return [padded(space, member) for member, space in enumerate(spaces)]

    def by_start(self) -> Self:
        """Return the space of each start, stacked on a first axis, without template and moves."""
        shared = dataclasses.replace(self, template=None, starts=None, units=None, moves=None)
        stacked = jax.tree.map(lambda array: np.stack([array] * len(self.starts)), shared)
        return dataclasses.replace(stacked, starts=self.starts, units=self.units)

    @property
    def free(self) -> Numeric:
        """Which parameters are tuned, and not held at one value."""
        return self.lower < self.upper

    @property
    def coarse(self) -> Numeric:
        """The parameters for which one step of the lattice matters."""
        return self.lattice > self.units[0] / 16

    def policy(self, point: Numeric, mapped: bool = False) -> Policy:
        """Return the policy with these parameters. See `RuleFamily` for `mapped`."""
        if self.member is None:
            return with_parameters(self.template, point)
        return RuleFamily(self.template, self.member, point, mapped)

    def allowed(self, points: Numeric) -> Numeric:
        """Move points inside the limits."""
        xp = namespace((self, points))
        points, lower, upper = aligned(points, self.lower, self.upper)
        points = xp.where(points < lower, lower, points)
        points = xp.where(points > upper, upper, points)
        ceiling = points[..., self.ceiling]
        return xp.where(points > ceiling, ceiling, points)

    def rounded(self, points: Numeric) -> Numeric:
        """Move points inside the limits and onto the lattice."""
        xp = namespace((self, points))
        step = xp.where(self.lattice > 0, self.lattice, 1)
        low, high = rounded_up(self.lower, step), rounded_down(self.upper, step)
        points, step, low, high, lattice = aligned(
            self.allowed(points), step, low, high, self.lattice
        )
        return xp.where(lattice > 0, xp.clip(xp.round(points / step) * step, low, high), points)

    def to_gaps(self, point: Numeric) -> Numeric:
        """Measure each parameter from its anchor."""
        return point - self._anchors(point)

    def from_gaps(self, gaps: Numeric) -> Numeric:
        """Undo `to_gaps`."""
        return gaps + self._anchors(gaps)

    def _anchors(self, point: Numeric) -> Numeric:
        return namespace((self, point)).where(self.anchor >= 0, point[..., self.anchor], 0)

    def with_next_gaps(self, point: Numeric) -> Self:
        """Return a space that starts at `point` with its gaps held one step wider, or narrower.

        The best level can move by many steps when a gap moves by one, which would strand a local
        search on the lattice.
        """
        xp, tied = namespace((self, point)), self.anchor >= 0
        gaps, nudge = self.to_gaps(point), tied * self.lattice
        starts = xp.stack(
            [self.from_gaps(gaps + (-1) ** k * nudge) for k in range(len(self.starts))]
        )
        return dataclasses.replace(self, starts=starts, units=xp.where(tied, 0, self.units))


class RuleFamily(eqx.Module):
    """The policy `rules[member]` with the parameters `point`.

    Since `member` is an array, all the rules share one compiled program. Set `mapped` if it varies
    under `vmap`: then every rule computes its orders, and those of the member are selected.
    """

    rules: tuple[Policy, ...]
    member: Int[Numeric, ""]
    point: Float[Numeric, " n"]
    mapped: bool = eqx.field(static=True, default=False)

    def __call__(self, state: State) -> Float[Array, " orders"]:
        """Return the member's orders."""
        if namespace((self, state)) is np:
            return checked_orders(with_parameters(self.rules[int(self.member)], self.point), state)
        # Only single numbers enter and leave a branch, since a CPU fills a stack slowly.
        due = list(state.pipeline)

        def orders_of(rule: Policy) -> list[Array]:
            seen = dataclasses.replace(state, pipeline=jnp.asarray(due, float))
            return list(checked_orders(with_parameters(rule, self.point), seen))

        branches = [functools.partial(orders_of, rule) for rule in self.rules]
        if not self.mapped:
            return jnp.stack(lax.switch(self.member, branches))

        def chosen() -> list[Array]:
            orders = zip(*(branch() for branch in branches), strict=True)
            return [lax.select_n(self.member, *each) for each in orders]

        # The condition always holds. It stops a CPU from repeating this work for each use.
        nothing = [jnp.zeros_like(state.inventory)] * len(state.capacities)
        return jnp.stack(lax.cond(state.period >= 0, chosen, lambda: nothing))


class Coordinates(NamedTuple):
    """The name, place, period and regime of each of a rule's numbers; -1 stands for all."""

    names: np.ndarray
    places: np.ndarray
    """In a parameter that is a list of parameters, such as `caps`."""
    periods: np.ndarray
    regimes: np.ndarray

    @classmethod
    def of(cls, rule: Rule, regimes: tuple[str, ...]) -> Self:
        """Return the coordinates of `flatten(rule)`."""
        rows = []
        for path, leaf in jax.tree.leaves_with_path(eqx.filter(rule, eqx.is_inexact_array)):
            name, entries = path[0].name, range(leaf.size) if leaf.ndim else [-1]
            place = next((key.idx for key in path if hasattr(key, "idx")), -1)
            regime = next((regimes.index(key.key) for key in path if hasattr(key, "key")), -1)
            listed = name in LISTS and place < 0
            rows += [(name, k, -1, -1) if listed else (name, place, k, regime) for k in entries]
        return cls(*map(np.array, zip(*rows, strict=True)))

    @property
    def groups(self) -> np.ndarray:
        """A number for each parameter, which its periods and regimes share."""
        new = (self.names[1:] != self.names[:-1]) | (self.places[1:] != self.places[:-1])
        return np.cumsum(np.append(False, new))

    def partners(self, own: np.ndarray, others: np.ndarray, default: np.ndarray) -> np.ndarray:
        """Return `default`, but for `own` numbers the index of the `others` in their phase."""
        phases = list(zip(self.periods.tolist(), self.regimes.tolist(), strict=True))
        known, found = {phases[k]: k for k in np.flatnonzero(others)}, default.copy()
        found[own] = [known.get(phases[k], default[k]) for k in np.flatnonzero(own)]
        return found


def flatten(policy: Policy) -> np.ndarray:
    """Return the parameters of a policy as one vector."""
    leaves = jax.tree.leaves(eqx.filter(policy, eqx.is_inexact_array))
    return np.concatenate([np.zeros(0), *map(np.ravel, leaves)])


def with_parameters(policy: Policy, point: Numeric) -> Policy:
    """Return `policy` with the first entries of `point` as its parameters. It undoes `flatten`."""
    parameters, rest = eqx.partition(policy, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(parameters)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = [
        point[end - leaf.size : end].reshape(leaf.shape)
        for leaf, end in zip(leaves, ends, strict=True)
    ]
    return eqx.combine(jax.tree.unflatten(structure, parts), rest)


def directions(groups: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return moves of one group of parameters, of several at once if few, and of all levels."""
    count = int(groups.max()) + 1
    axes = np.eye(count)
    if count <= 3:
        moves = np.array(list(itertools.product((0, 1, -1), repeat=count)), dtype=float)
    else:
        pairs = list(itertools.combinations(axes, 2)) if count <= 6 else []
        moves = np.array([*axes, *(a + b for a, b in pairs), *(a - b for a, b in pairs)])
    moves = np.vstack([moves[:, groups], levels])
    moves = np.unique(np.vstack([moves, -moves]) + 0.0, axis=0)
    return np.vstack([np.zeros(len(groups)), moves[moves.any(axis=1)]])
