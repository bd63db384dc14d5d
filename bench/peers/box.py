"""Dual sourcing as a general Markov decision process, on the box of states that jaxinv chose."""

import dataclasses
from typing import Any, Self

import numpy as np


@dataclasses.dataclass(frozen=True)
class Box:
    """A state is the stock after today's arrival, then the slow orders in the order they are due.

    The methods take NumPy or JAX arrays, with the parts of a state or an action on axis 0.
    """

    low: int
    shape: tuple[int, ...]
    most_demand: int
    premium: float
    holding: float
    shortage: float
    discount: float

    @classmethod
    def of(cls, problem: dict[str, Any], grid: dict[str, Any]) -> Self:
        return cls(
            grid["first"],
            tuple(grid["shape"]),
            problem["demand"]["high"],
            problem["suppliers"][0]["unit_cost"],
            problem["holding_cost"],
            problem["shortage_cost"],
            problem.get("discount", 1.0),
        )

    def states(self) -> np.ndarray:
        states = np.indices(self.shape, np.int32).reshape(len(self.shape), -1)
        states[0] += self.low
        return states

    def actions(self) -> np.ndarray:
        """Fast and slow orders. It never pays to expedite beyond the largest demand."""
        fast = max(self.most_demand - self.low, 0) + 1
        return np.indices((fast, self.shape[-1]), np.int32).reshape(2, -1)

    def index(self, state: Any) -> Any:
        index = state[0] - self.low
        for axis in range(1, len(self.shape)):
            index = index * self.shape[axis] + state[axis]
        return index

    def step(self, state: Any, action: Any, demand: Any) -> tuple[list[Any], Any]:
        """Return the next state and the cost. Stock below the box is expedited up to its edge."""
        left = state[0] + action[0] - demand
        stock = left + state[1]
        expedited = action[0] + self.discount * (self.low - stock).clip(0)
        cost = self.holding * left.clip(0) + self.shortage * (-left).clip(0)
        following = [stock.clip(self.low, self.low + self.shape[0] - 1), *state[2:], action[1]]
        return following, cost + self.premium * expedited

    def cost_from_empty(self, values: np.ndarray) -> float:
        """Return the total cost from no stock and no orders, given each state's total reward."""
        stock = max(self.low, 0)
        start = self.index([stock] + [0] * (len(self.shape) - 1))
        return self.premium * stock - float(values[start])
