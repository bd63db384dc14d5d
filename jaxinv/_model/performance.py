"""What a policy costs and how well it serves."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Performance(eqx.Module):
    """The result of `evaluate` or `simulate`.

    The cost and its parts follow the problem's criterion: per period for the long-run average,
    and otherwise a discounted total. The other figures are means per period, with period t
    weighted by `discount**t`.

    Attributes:
        cost: The sum of the six parts below.
        standard_error: Of `cost`; zero when it was not sampled.
        purchase_cost: Unit costs paid to suppliers.
        fixed_cost: Fixed costs paid to suppliers.
        holding_cost: For stock left at the ends of periods.
        shortage_cost: For backlog or lost sales.
        salvage_cost: Fixed costs of salvage less its revenue, so usually negative.
        terminal_cost: At the end of the horizon.
        fill_rate: The share of demand met from stock in its own period.
        stockout_probability: The share of periods that end with backlog or lose a sale.
        mean_stock: Units on hand at the end of a period.
        mean_orders: Units ordered from each supplier, in the problem's order.
        order_frequency: The share of periods with an order, for each supplier.
        mean_salvage: Units salvaged.
        converged: False if the policy is unstable or the figures could not be trusted for another
            reason. Outside a JAX transformation that raises instead.
        suppliers: The suppliers' names.
        notes: What, if anything, makes the figures an approximation.
    """

    cost: Float[Array, ""]
    standard_error: Float[Array, ""]
    purchase_cost: Float[Array, ""]
    fixed_cost: Float[Array, ""]
    holding_cost: Float[Array, ""]
    shortage_cost: Float[Array, ""]
    salvage_cost: Float[Array, ""]
    terminal_cost: Float[Array, ""]
    fill_rate: Float[Array, ""]
    stockout_probability: Float[Array, ""]
    mean_stock: Float[Array, ""]
    mean_orders: Float[Array, " suppliers"]
    order_frequency: Float[Array, " suppliers"]
    mean_salvage: Float[Array, ""]
    converged: Bool[Array, ""]
    suppliers: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)

    @property
    def shares(self) -> Float[Array, " suppliers"]:
        """Each supplier's share of the units ordered."""
        total = self.mean_orders.sum(-1, keepdims=True)
        return self.mean_orders / jnp.where(total > 0, total, 1)
