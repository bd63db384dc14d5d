"""The programs behind the optimum and the bounds of a supply chain must compile."""

import jaxinv as ji
from compilers import recording


def warehouse(stores):
    lines = [ji.Supplier("air", lead_time=1, unit_cost=1), ji.Supplier("sea", lead_time=4)]
    store = {"demand": ji.demand.poisson(4), "holding_cost": 2, "shortage_cost": 9}
    store["suppliers"] = [ji.Supplier("warehouse", lead_time=1)]
    return ji.SupplyChain(
        stocks=[
            {"name": "warehouse", "holding_cost": 0.5, "suppliers": lines},
            *({"name": f"store {k}", **store} for k in range(stores)),
        ]
    )


def test_serial_chain(compile_all):
    chain = warehouse(stores=1)
    with recording() as programs:
        ji.solve(chain).policy(ji.ChainState.of(chain))
    assert programs, "Nothing ran on the device."
    compile_all(programs)


def test_balance_bound(compile_all):
    with recording() as programs:
        ji.cost_bounds(warehouse(stores=3))
    assert programs, "Nothing ran on the device."
    compile_all(programs)
