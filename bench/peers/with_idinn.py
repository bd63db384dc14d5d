"""idinn's dynamic program, its search for a capped dual index, and its simulator."""

import functools
import itertools
from typing import Any

import torch
from idinn.demand import UniformDemand
from idinn.dual_controller import CappedDualIndexController, DynamicProgrammingController
from idinn.sourcing_model import DualSourcingModel
from measure import Result, median_seconds, timed
from numba.core import event


def _model(problem: dict[str, Any], batch_size: int = 1) -> DualSourcingModel:
    fast, slow = problem["suppliers"]
    return DualSourcingModel(
        regular_lead_time=slow["lead_time"],
        expedited_lead_time=0,
        regular_order_cost=0,
        expedited_order_cost=fast["unit_cost"],
        holding_cost=problem["holding_cost"],
        shortage_cost=problem["shortage_cost"],
        init_inventory=0,
        demand_generator=UniformDemand(problem["demand"]["low"], problem["demand"]["high"]),
        batch_size=batch_size,
    )


def solve(problem: dict[str, Any], limit: float, **_: Any) -> Result:
    """One run gives both times: the warm one leaves out what Numba spent compiling."""
    controller, model = DynamicProgrammingController(), _model(problem)
    compiling: list[float] = []
    with event.install_timer("numba:compile", compiling.append):
        seconds, _ = timed(lambda: controller.fit(model), limit)
    return {"first": seconds, "warm": seconds - sum(compiling), "cost": float(controller.vf)}


@torch.inference_mode()
def tune(problem: dict[str, Any], limit: float, **_: Any) -> Result:
    """Nothing is compiled, so one run gives both times. The policy goes back as a table."""
    controller, model = CappedDualIndexController(), _model(problem)
    seconds, _ = timed(lambda: controller.fit(model, sourcing_periods=100, seed=0), limit)
    levels = [int(level) for level in (controller.s_e, controller.s_r, controller.q_r)]
    reach = sum(levels) + problem["demand"]["high"]
    orders = [
        [
            controller.predict(inventory, list(pipeline))[::-1]
            for pipeline in itertools.product(range(levels[2] + 1), repeat=model.regular_lead_time)
        ]
        for inventory in range(-reach, reach + 1)
    ]
    return {"first": seconds, "warm": seconds, "levels": levels, "orders": orders}


class _Batched(CappedDualIndexController):
    """idinn's own rule takes one path at a time. This one lets its simulator run a batch."""

    def predict(self, inventory: Any, slow: Any, fast: Any, output_tensor: bool = True) -> Any:
        lead = self.sourcing_model.regular_lead_time
        pipeline = self._check_past_orders(slow, lead)[:, -lead:]
        fast = torch.relu(self.s_e - inventory - pipeline[:, :1])
        position = inventory + pipeline.sum(1, keepdim=True) + fast
        return torch.clamp(self.s_r - position, 0, self.q_r), fast


@torch.inference_mode()
def simulate(
    problem: dict[str, Any],
    levels: list[int],
    paths: list[int],
    warmup: int,
    periods: int,
    threads: int,
    own_rule: bool = False,
    **_: Any,
) -> Result:
    """Return the seconds per million periods at the best batch size."""
    torch.set_num_threads(threads)
    controller = (CappedDualIndexController if own_rule else _Batched)(*levels)
    costs: dict[int, float] = {}

    def run(batch_size: int) -> None:
        controller.sourcing_model = model = _model(problem, batch_size)
        controller.get_total_cost(model, warmup, seed=0)
        costs[batch_size] = float(controller.get_average_cost(model, periods))

    each = {n: median_seconds(functools.partial(run, n), at_least=1) / n for n in paths}
    best = min(each, key=each.__getitem__)
    warm = 1e6 * each[best] / (warmup + periods)
    return {
        "warm": warm,
        "cost": costs[max(paths)],
        "settings": {"paths": best, "threads": threads},
    }
