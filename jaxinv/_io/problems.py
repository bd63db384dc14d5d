"""Problem files."""

from jaxinv._io.text import PathLike, read_document
from jaxinv._model.chains.chain import SupplyChain
from jaxinv._model.problem import Problem
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import Document


def load_problem(path: PathLike) -> Problem | SupplyChain:
    """Read a problem from a TOML or JSON file with the structure of `Problem.from_dict`.

    A file with `[[stocks]]` gives a `SupplyChain`.

    Args:
        path: The file, in UTF-8, UTF-16 or UTF-32, or "-" for standard input. A legacy code page
            is never guessed: its accents are accepted in comments and refused in names.

    Raises:
        InputError: If the file cannot be read or does not describe a valid problem.
        TooLargeError: If the file is larger than 16 MB.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> import jaxinv as ji
        >>> text = '''
        ... holding_cost = 1
        ... shortage_cost = 9
        ... demand = {kind = "poisson", mean = 4}
        ... suppliers = [{name = "air", unit_cost = 2}, {name = "sea", lead_time = 3}]
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "problem.toml")
        ...     _ = path.write_text(text)
        ...     problem = ji.load_problem(path)
        >>> problem.lead_times
        (0, 3)
    """
    return problem_in(read_document(path))


def problem_in(document: Document) -> Problem | SupplyChain:
    """Return the problem or the supply chain that a file describes."""
    if isinstance(document, dict) and "stocks" in document:
        return SupplyChain.from_dict(document)
    if isinstance(document, dict) and "cycle" in document and not _lists_numbers(document):
        raise InputError(
            "cycle is set, but nothing has a list with an entry for each of its periods. Give "
            "such a list; or if this is an order-level system, use `jaxinv order-level`, "
            "or jaxinv.order_level.System.from_dict in Python."
        )
    return Problem.from_dict(document)


def _lists_numbers(entry: object) -> bool:
    if isinstance(entry, dict):
        return any(map(_lists_numbers, entry.values()))
    return isinstance(entry, list) and any(
        not isinstance(e, dict) or _lists_numbers(e) for e in entry
    )
