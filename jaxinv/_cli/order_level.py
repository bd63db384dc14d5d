"""`jaxinv order-level`: splitting orders within a review cycle."""

import jaxinv
from jaxinv._cli import figures, options
from jaxinv._cli.inputs import use_best_precision
from jaxinv._cli.output import print_json, show_report
from jaxinv._io.documents import read_document


def order_level(
    file: options.ProblemFile, json: options.Json = False, plot: options.Plot = None
) -> None:
    """Split each order between two suppliers within a review cycle."""
    figures.check_target(plot)
    document = read_document(file)
    use_best_precision()
    solution = jaxinv.order_level.solve(jaxinv.order_level.System.from_dict(document))
    if json:
        print_json(solution.to_dict())
    else:
        show_report(solution._report())
    figures.write(plot, lambda ax: jaxinv.plot.order_level(solution, ax=ax))
