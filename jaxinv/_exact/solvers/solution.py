"""The result of an exact solve."""

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int

from jaxinv._exact.grid import step as steps
from jaxinv._exact.grid.states import Grid
from jaxinv._exact.operators.deferred import expanding
from jaxinv._exact.solvers.table_policy import TablePolicy, transient_edges
from jaxinv._model.performance import Performance
from jaxinv._model.problem import Problem
from jaxinv._model.targets import price_report
from jaxinv._runtime.arrays import Numeric, is_traced
from jaxinv._runtime.display import Displayed, Report, Table, figure

_CRAMPED = (
    "The first orders may not be the best: on the way from the initial state the policy reaches "
    "the edge of the grid, and a wider one would be much dearer to solve. The average cost is not "
    "affected. With a discount such as 0.999, `solve` takes all the room that they need."
)


@expanding("value")
class Solution(Displayed, eqx.Module):
    """The optimal policy of a problem, with its cost.

    Attributes:
        problem: The problem that was solved.
        cost: The long-run average cost, or the expected total from the initial state.
        bounds: A lower and an upper bound on that cost. With targets the lower one holds for every
            policy that meets them, even a randomised one, and the upper one is `cost`.
        converged: Whether the iteration reached its tolerance on a grid that was wide enough.
            It can only be false under a JAX transformation; otherwise `solve` raises.
        sweeps: The number of Bellman steps taken on the final grid, a whole cycle counting as one.
        value: The cost to go from each state of `grid`, leaving out the holding and shortage cost
            of the periods that no new order can reach. With a horizon its first axis runs over
            the periods 0 to `horizon`, and with a cycle over its periods; then comes that of any
            regimes. For the average cost it is relative to the best state.
            Without a horizon it leaves out any open order that the grid has no axis for. With
            targets it is that of the last priced problem.
        policy: A callable from a `State` to the optimal orders.
        grid: The states that were used.
        prices: The Lagrange multiplier of each target, by its path, such as "service.fill_rate";
            None without targets. At these prices a buyer without targets would do the same. For
            `fill_rate` it is a cost per unit not met from stock, and for `in_stock` per period that
            ends short. For `minimum_share` it is a discount on each unit, against the other
            suppliers, and for `minimum_frequency` on each order. A target that would be met anyway
            has the price 0.
        performance: With targets, what `evaluate` says of the policy; otherwise None.
    """

    problem: Problem
    cost: Float[Array, ""]
    bounds: tuple[Float[Array, ""], Float[Array, ""]]
    converged: Bool[Array, ""]
    sweeps: Int[Array, ""]
    value: Float[Array, "..."]
    policy: TablePolicy
    grid: Grid = eqx.field(static=True)
    prices: dict[str, Numeric] | None = None
    performance: Performance | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        """What, if anything, makes the cost an approximation or the first orders doubtful."""
        return steps.notes(self.problem, self.step) + (_CRAMPED,) * (not self.covers_start)

    @property
    def covers_start(self) -> bool:
        """Whether the grid holds the initial transient, and so the best first orders.

        It can only be false for the average cost, which does not depend on them.
        """
        with jax.core.eval_context():
            return not transient_edges(self.problem, self.policy)

    @property
    def step(self) -> float:
        """The quantity of which all states and orders on the grid are multiples."""
        return self.grid.step

    @property
    def exact(self) -> bool:
        """Whether the step loses nothing, so that the bounds hold for the problem as given."""
        return steps.is_exact(self.problem, self.step)

    def _report(self) -> Report:
        lower, upper = self.bounds
        rows = [
            ("Optimal cost" if self.prices is None else "Cost", figure(self.cost, 7)),
            ("Bounds", f"{figure(lower, 9)} to {figure(upper, 9)}"),
            ("Grid", f"{self.grid.states:,} states, step {self.step:g}"),
        ]
        if (converged := figure(self.converged)) != "1":
            rows.append(("Converged", converged))
        # Notes are worked out from the problem's numbers, so they need one concrete problem.
        single = isinstance(self.cost, Numeric) and self.cost.ndim == 0 and not is_traced(self)
        met = self.performance._target_report() if single and self.performance else ()
        return [Table(rows), *met, *price_report(self.prices), *(self.notes if single else ())]
