"""Problem files."""

from jaxinv._io.documents import read_document
from jaxinv._io.text import PathLike
from jaxinv._model.problem import Problem


def load_problem(path: PathLike) -> Problem:
    """Read a problem from a TOML or JSON file with the structure of `Problem.from_dict`.

    Args:
        path: The file, in UTF-8, UTF-16 or UTF-32, or "-" for standard input.

    Raises:
        InputError: If the file cannot be read or does not describe a valid problem.
        TooLargeError: If the file is larger than 16 MB.
    """
    return Problem.from_dict(read_document(path))
