"""The commands of a buyer's routine: `plan` makes a rule for each item, and `order` applies it."""

import math
import os
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxinv
from jaxinv._cli import options
from jaxinv._cli.options import random_key, takes, use_best_precision
from jaxinv._cli.output import print_json, progress_bar, repeat_warnings, show_report
from jaxinv._cli.rules import decisions
from jaxinv._runtime.display import Table, money, number, silent
from jaxinv._runtime.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Of the progress bar. The rest is for writing the files.
_PLANNING_SHARE = 0.95
_LISTED_ITEMS = 10


def plan(
    context: typer.Context,
    history: Annotated[
        str,
        typer.Argument(metavar="HISTORY", help="Past demand, in CSV, TSV, Excel or Parquet."),
    ],
    problem: Annotated[
        str, takes("FILE", "A problem file without demand. See `jaxinv example terms`.")
    ],
    out: Annotated[
        str | None, takes("FILE", "Write the plan's table: .csv, .tsv, .xlsx or .parquet.")
    ] = None,
    save: Annotated[
        str | None, takes("FILE", "Keep the trained plan, for `jaxinv order --history`.")
    ] = None,
    report: Annotated[
        str | None, takes("FILE.html", "Also write a page with the backtest and the dearest items.")
    ] = None,
    method: Annotated[
        str, takes("auto|following|steady", "Whether levels move with demand; auto backtests both.")
    ] = "auto",
    item: Annotated[
        list[str] | None, takes("COLUMN", "Names the item. Repeat it for several columns.")
    ] = None,
    period: Annotated[str | None, takes("COLUMN", "Holds period numbers or dates.")] = None,
    demand: Annotated[str | None, takes("COLUMN", "Holds the quantities.")] = None,
    in_stock: options.InStock = None,
    forecast: options.Forecast = None,
    group: Annotated[
        str | None, takes("COLUMN|FILE", "Puts items in groups, which may each have a season.")
    ] = None,
    cycle: Annotated[
        int | None, takes("N", "The periods in a season; 1 for none. By default, from the dates.")
    ] = None,
    overrides: Annotated[
        str | None, takes("FILE", "Terms by item, in columns like holding_cost, sea.lead_time.")
    ] = None,
    service_by: Annotated[
        str, takes("item|catalogue", "Whether a service target is for each item, or all together.")
    ] = "item",
    recent: Annotated[int | None, takes("N", "Fit only each item's latest N periods.")] = None,
    holdout: Annotated[
        int | None, takes("N", "Backtest on the last N periods; 0 for none.")
    ] = None,
    missing: Annotated[str, takes("zero|unknown", "What a period with no row means.")] = "zero",
    before_first: Annotated[
        str, takes("zero|unknown", "What the periods before an item's first row mean.")
    ] = "unknown",
    returns: Annotated[str, takes("error|zero|net", "What to do with negative demand.")] = "error",
    negate: options.Negate = False,
    undated: options.Undated = None,
    items_in_columns: options.ItemsInColumns = False,
    decimal: Annotated[str | None, takes(".|,", "The decimal mark, if it is in doubt.")] = None,
    dates: Annotated[
        str | None, takes("ORDER", "The order of day and month, if it is in doubt.")
    ] = None,
    sheet: Annotated[str | None, takes("NAME", "The sheet of an Excel history.")] = None,
    period_length: Annotated[
        str | None, takes("LENGTH", "Add dated rows up by day, week, month, and so on.")
    ] = None,
    encoding: Annotated[str | None, takes("NAME", "Of the history, like cp1252.")] = None,
    time_zone: options.TimeZone = None,
    year_start: Annotated[
        int | None, takes("MONTH", "From 1 to 12: when the history's fiscal years start.")
    ] = None,
    columns: options.Columns = None,
    where: options.Where = None,
    exact_gaps: Annotated[
        bool, typer.Option("--exact-gaps", help="Solve each item for its gap to the optimum. Slow.")
    ] = False,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Give each item of a demand history an ordering rule, and backtest the method."""
    from jaxinv._io.tables import write_table
    from jaxinv._io.tables.history.losses import LostVolumeWarning

    if out is None and save is None:
        context.fail("Missing option '--out', for the plan's table, or '--save', for all of it.")
    _check_formats(out, save, report)
    sources = {"history": history, "problem": problem, "overrides": overrides}
    sources |= {"in-stock": in_stock, "forecast": forecast, "group": group}
    named = {f"the {role} file": name for role, name in sources.items()}
    options.check_outputs(named, out=out, save=save, report=report)
    use_best_precision()
    arguments = options.other_options(context, "history problem out save report seed json")
    arguments["undated"] = undated or "error"
    quiet = warnings.catch_warnings(action="ignore", category=LostVolumeWarning)
    with progress_bar() as bar, options.suggesting(context), quiet:
        progress = bar or silent
        result = jaxinv.plan(
            history,
            problem,
            key=random_key(seed),
            progress=lambda stage, done: progress(stage, done * _PLANNING_SHARE),
            **arguments,
        )
        progress("Writing the files", _PLANNING_SHARE)
        written = []
        if save is not None:  # First, since the other two can be made from it.
            jaxinv.save(save, result)
            written.append(f"The trained plan is in {save}.")
        if out is not None:
            write_table(out, result.table)
            written.append(f"The plan is in {out}.")
        if report is not None:
            result.report(report)
            written.append(f"The report is in {report}.")
    if json:
        print_json(result.to_dict())
    else:
        show_report([*result._report(), *written])
    repeat_warnings(result.notes)


def _check_formats(out: str | None, save: str | None, report: str | None) -> None:
    from jaxinv._io.tables import check_table_target

    if out is not None:
        check_table_target(out, "--out")
    if save is not None and os.path.splitext(save)[1].lower() in options.TABLES:
        raise InputError(
            f"--save is {save!r}, but it writes no table. Use --out for that, or a name like "
            "plan.jaxinv."
        )
    if report is not None and not report.lower().endswith((".html", ".htm")):
        raise InputError(f"--report is {report!r}, but it writes a web page. End it in .html.")


def order(
    context: typer.Context,
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE", help="A file from solve, tune or plan with --save, or a plan's table."
        ),
    ],
    inventory: Annotated[
        float | None, typer.Option(help="Stock on hand; negative for backlog.")
    ] = None,
    pipeline: Annotated[
        str | None, takes("UNITS", "Open orders due in 0, 1, ... periods, like 0,4,2.")
    ] = None,
    period: Annotated[
        int | None, typer.Option(help="Today's period, from 0, if there is a horizon.")
    ] = None,
    stock: Annotated[
        str | None, takes("FILE", "For a plan: each item's inventory, due_0, due_1, ...")
    ] = None,
    open_orders: Annotated[
        str | None, takes("FILE", "Open order lines: item, quantity, due date, and any supplier.")
    ] = None,
    today: Annotated[
        str | None, takes("DATE|PERIOD", "By default, the period after the history's last.")
    ] = None,
    history: Annotated[
        str | None,
        takes("FILE", "For a saved plan: all demand so far, to set this period's levels."),
    ] = None,
    in_stock: options.InStock = None,
    forecast: options.Forecast = None,
    inventory_column: Annotated[
        str | None, takes("COLUMN", "The stock table's column of units on hand.")
    ] = None,
    due_column: Annotated[
        list[str] | None, takes("COLUMN", "Its units due now. Repeat it for each later period.")
    ] = None,
    ignore: Annotated[
        list[str] | None, takes("COLUMN", "A column of the stock table to skip. Repeat it.")
    ] = None,
    open_column: Annotated[
        list[str] | None,
        takes("ROLE=COLUMN", "The open orders' item, quantity, due, due_in or supplier."),
    ] = None,
    period_length: Annotated[
        str | None, takes("LENGTH", "day, week, month or quarter, if the plan has no dates.")
    ] = None,
    dates: Annotated[
        str | None, takes("ORDER", "The order of day and month in due dates, if in doubt.")
    ] = None,
    negate: options.Negate = False,
    items_in_columns: options.ItemsInColumns = False,
    undated: options.Undated = None,
    returns: Annotated[
        str | None, takes("error|zero|net", "For negative demand in --history.")
    ] = None,
    sheet: Annotated[str | None, takes("NAME", "The sheet of an Excel stock table.")] = None,
    open_sheet: Annotated[str | None, takes("NAME", "The sheet of the open orders.")] = None,
    decimal: Annotated[
        str | None, takes(".|,", "The decimal mark of stock and open orders, if in doubt.")
    ] = None,
    encoding: Annotated[str | None, takes("NAME", "Their encoding, if in doubt.")] = None,
    time_zone: options.TimeZone = None,
    columns: options.Columns = None,
    where: options.Where = None,
    out: Annotated[
        str | None, takes("FILE", "Write a plan's orders: .csv, .tsv, .xlsx or .parquet.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Say what to order today, given the stock and the open orders."""
    from jaxinv._runtime.archive import PLAN, stored_kind

    past = {"open_orders": open_orders, "history": history, "in_stock": in_stock}
    past |= {"forecast": forecast}
    others = options.other_options(context, "file inventory pipeline period stock out json")
    reading = {name: value for name, value in others.items() if value and name not in past}
    kind = stored_kind(file)
    if stock is None and kind == PLAN:
        raise InputError(f"{file} is a plan. Give its stock with --stock FILE.")
    if stock is None and kind is None and os.path.splitext(file)[1].lower() in options.TABLES:
        raise InputError(f"{file} is a table. For a plan, give its stock with --stock FILE.")
    if stock is not None and kind in ("solution", "tuned"):
        raise InputError(f"{file} is one item's policy. Give --inventory in place of --stock.")
    if stock is not None:
        _refuse(
            "a saved policy, without --stock", inventory=inventory, pipeline=pipeline, period=period
        )
        with options.suggesting(context):
            _order_plan(file, stock, past, reading, out, json=json)
    elif inventory is not None:
        _refuse("a plan, with --stock", out=out, **reading, **past)
        _order_item(file, inventory, _parse_pipeline(pipeline), period, json=json)
    else:
        raise InputError("Give --inventory for a saved policy, or --stock FILE for a plan.")


def _refuse(purpose: str, **given: object) -> None:
    for name, value in given.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} is for {purpose}. Leave it out.")


def _parse_pipeline(text: str | None) -> list[float]:
    try:
        due = [float(part) for part in text.split(",")] if text else []
    except ValueError:
        due = [math.nan]
    if not all(map(math.isfinite, due)):
        raise InputError(
            f"--pipeline is {text!r}. Give the units due in 0, 1, … periods, like 0,4,2."
        )
    while due and due[-1] == 0:
        due.pop()
    return due


def _order_item(
    file: str, inventory: float, due: list[float], period: int | None, *, json: bool
) -> None:
    from jaxinv._model.problem import timeline_of

    use_best_precision()
    saved = jaxinv.load(file)
    assert isinstance(saved, jaxinv.Solution | jaxinv.Tuned)
    problem = saved.problem
    if period is None and (count := timeline_of(problem).phases) > 1:
        raise InputError(f"This policy is for {count} periods. Give today's with --period, from 0.")
    if problem.salvage is None and min(due, default=0) < 0:
        raise InputError(f"--pipeline has {min(due):g}. Open orders are 0 or more units.")
    state = jaxinv.State.of(problem, inventory, due, period or 0)
    with warnings.catch_warnings(action="ignore"):  # The notes say it.
        orders, salvage = decisions(problem, saved.policy, state)
    if salvage is not None and problem.lost_sales:
        salvage = min(salvage, inventory)
    notes = _beyond_table(saved.policy, state)
    if json:
        given = {"inventory": inventory, "pipeline": state.pipeline, "period": state.period}
        print_json({"orders": orders, "salvage": salvage} | given | {"notes": notes})
        return
    arrivals = [f"{number(units)} due in {k}" for k, units in enumerate(due) if units]
    today = [("Inventory", number(inventory)), ("Open orders", ", ".join(arrivals) or "none")]
    today += [] if period is None else [("Period", str(period))]
    rows = [(f"Order from {name}", number(units)) for name, units in orders.items()]
    rows += [] if salvage is None else [("Salvage", number(salvage))]
    show_report([Table(today), Table(rows, align="<>"), *notes])


def _beyond_table(policy: "jaxinv.Policy", state: "jaxinv.State") -> list[str]:
    from jaxinv._exact.solvers.solution import NOT_COVERED

    if not isinstance(policy, jaxinv.TablePolicy):
        return []
    grid = policy.grid
    near = state.inventory if grid.within is None else state.position(grid.within)
    place = [near / grid.step - grid.first, *(state.pipeline[k] / grid.step for k in grid.due)]
    if all(-0.5 <= at <= size - 0.5 for at, size in zip(place, grid.shape, strict=True)):
        return [] if policy.covers(state) else [NOT_COVERED]
    return [
        "This state lies outside the solved table, so the orders are extended from its edge. "
        "To be sure of them, solve again with this state as the problem's [initial]."
    ]


def _order_plan(
    plan: str,
    stock: str,
    past: dict[str, Any],
    reading: dict[str, Any],
    out: str | None,
    *,
    json: bool,
) -> None:
    from jaxinv._io.tables import check_table_target, write_table
    from jaxinv._io.tables.history.losses import LostVolumeWarning

    if out is not None:
        check_table_target(out, "--out")
    sources = {f"the {role.replace('_', '-')} file": name for role, name in past.items()}
    options.check_outputs({"the plan": plan, "the stock table": stock, **sources}, out=out)
    use_best_precision()
    arguments = reading | past
    arguments["open_column"] = _parse_roles(reading.get("open_column", ()))
    with warnings.catch_warnings(action="ignore", category=LostVolumeWarning):
        orders = jaxinv.order(plan, stock, **arguments)
    if out is not None:
        write_table(out, orders)
    if json:
        print_json({"items": orders.to_dict("records"), "notes": orders.attrs["notes"]})
    else:
        show_report(_summary(orders, out))
    repeat_warnings(orders.attrs["notes"])


def _parse_roles(pairs: list[str]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"--open-column is {pair!r}. Give its role too, like due={pair!r}.")
    return dict(pair.split("=", 1) for pair in pairs)


def _units(amount: float, digits: int = 7) -> str:
    return "" if math.isnan(amount) else number(amount, digits)


def _items(done: "pd.DataFrame", keys: list[str], suppliers: list[str]) -> Table:
    """Return each item's orders, beside what a buyer checks them with."""
    from jaxinv._planning.ordering.orders import COST, MEAN, ON_HAND, ON_ORDER, ORDER

    costs = done[[name + COST for name in suppliers]].sum(axis=1, skipna=False)
    columns = [
        ("On hand", done[ON_HAND].map(_units)),
        ("On order", done[ON_ORDER].map(_units)),
        ("Demand/period", done[MEAN].map(lambda mean: _units(mean, 2))),
        *((f"Order {name}", done[name + ORDER].map(_units)) for name in suppliers),
        ("Cost", costs.map(money)),
    ]
    shown = [(key, done[key]) for key in keys] + [c for c in columns if any(c[1]) or done.empty]
    headings, cells = zip(*shown, strict=True)
    align = "<" * len(keys) + ">" * len(columns)
    return Table(list(zip(*cells, strict=True)), headings, align)


def _totals(done: "pd.DataFrame", suppliers: list[str]) -> Table:
    """Return what goes to each supplier, what it costs and when it arrives."""
    from jaxinv._planning.ordering.orders import ARRIVAL, COST, DUE_IN, ORDER

    rows = []
    for name in suppliers:
        own = done[done[name + ORDER] > 0].sort_values(name + DUE_IN)
        cost, when = own[name + COST].sum(skipna=False), own[[name + ARRIVAL, name + DUE_IN]]
        ends = when.to_numpy()[[0, -1] if len(own) else []]
        span = dict.fromkeys(day or f"in {periods:g}" for day, periods in ends)
        amounts = number(len(own)), number(own[name + ORDER].sum())
        rows.append([name, *amounts, money(cost), " to ".join(span)])
    return Table(rows, ("Supplier", "Items", "Units", "Cost", "Arrival"), "<>>><")


def _summary(orders: "pd.DataFrame", out: str | None) -> list[Table | str]:
    """Return the orders unless they went to a file, their totals, and every kind of exception."""
    from jaxinv._planning.ordering.orders import ORDER, SHORT
    from jaxinv._planning.ordering.positions import OK

    keys = list(orders.columns[: orders.columns.get_loc("status")])
    amounts = [name for name in orders.columns[len(keys) :] if name.endswith(ORDER)]
    suppliers = [name.removesuffix(ORDER) for name in amounts]
    done, left = orders[orders["status"] == OK], orders[orders["status"] != OK]
    report: list[Table | str] = []
    if out is None:
        report.append(_items(done, keys, suppliers))
    report.append(_totals(done, suppliers))
    remarks = []
    counts = orders["status"].value_counts().items()
    report.append("Items: " + ", ".join(f"{count:,} {status}" for status, count in counts) + ".")
    # Only the first notes may be shown, so the largest shortages come first.
    noted = done[done["note"] != ""].sort_values(SHORT, ascending=False, kind="stable")
    for note, own in noted.groupby("note", sort=False):
        who = f"{len(own):,} of them"
        if keys and len(own) <= _LISTED_ITEMS:
            who = ", ".join(map(" ".join, own[keys].to_numpy()))
        remarks.append(f"For {who}: {note}")
    shown = remarks if out is None else remarks[:_LISTED_ITEMS]
    report += shown + [f"{out} has more notes."] * (len(shown) < len(remarks))
    report += orders.attrs["notes"]
    if len(left):
        listed = left if out is None else left.head(_LISTED_ITEMS)
        headings = [*keys, "status", "note"]
        report.append(f"No order could be worked out for {len(left):,}:")
        report.append(Table(listed[headings].to_numpy().tolist(), headings))
    return report if out is None else [*report, f"Wrote every item to {out}."]
