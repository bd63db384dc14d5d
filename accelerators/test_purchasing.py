"""The programs that order for a whole catalogue together must compile."""

from pathlib import Path

import jaxinv as ji
from compilers import recording

PLAN = Path(__file__).parents[1] / "tests" / "fixtures" / "v3-shared-terms-plan.jaxinv"


def test_purchase_orders_with_a_budget_and_a_look_ahead(compile_all):
    plan = ji.load(PLAN)
    stock = plan.table.loc[:, :"status"].drop(columns="status").assign(inventory=10, due_0=0)
    with recording() as programs:
        ji.purchase_orders(plan, stock, budget=1000, look_ahead=13)
    assert programs, "Nothing ran on the device."
    compile_all(programs)
