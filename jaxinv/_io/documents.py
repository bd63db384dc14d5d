"""TOML and JSON files as plain dictionaries."""

import json
import re
import tomllib
from collections.abc import Iterator

from jaxinv._io.text import PathLike, decode, is_decoded, read_bytes, source_name
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import Document

SIZE_LIMIT = 16_000_000  # Bytes: room for a demand history of a million periods.

_TABLE_SUFFIXES = (".csv", ".tsv", ".xls", ".xlsx", ".parquet")
# No TOML file starts with a brace, a bracket and then a brace, or a JavaScript comment.
_JSON_START = re.compile(r"[\s\[]*\{|\s*/[/*]")


def read_document(path: PathLike) -> Document:
    """Read a TOML or JSON file, or standard input for "-". The contents decide the format."""
    source = source_name(path)
    data = read_bytes(path, limit=SIZE_LIMIT)
    try:
        return _parse(data, source)
    except InputError:
        if not source.lower().endswith(_TABLE_SUFFIXES):
            raise
        raise InputError(
            f"{source} seems to be a table, but a problem is a TOML or JSON file: see "
            "`jaxinv example`. A demand history goes to `jaxinv plan HISTORY --problem TERMS`."
        ) from None


def _parse(data: bytes, source: str) -> Document:
    # Comments may be in any code page, since nothing is read from them.
    text = decode(data, source, strict=False)
    if not text.strip():
        raise InputError(f"{source} is empty. `jaxinv example` lists files to start from.")
    is_json = _JSON_START.match(text) is not None
    try:
        document = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
        unreadable = [string for string in _strings(document) if not is_decoded(string)]
    except RecursionError:
        raise InputError(f"{source} is nested too deeply. Check its brackets.") from None
    except ValueError as error:
        raise InputError(
            f"{source} is not valid {'JSON' if is_json else 'TOML'}: {error}"
            f"{_quote_line(text, error)}"
        ) from None
    if unreadable:
        raise InputError(
            f"{source}: the text '{_readable(unreadable[0])}' is not in UTF-8, and its code page "
            "cannot be told from the file. Save the file as UTF-8."
        )
    if not isinstance(document, dict):
        raise InputError(f"{source} holds a list. Give one JSON object, in braces.")
    return document


def _unique(pairs: list[tuple[str, object]]) -> Document:
    """Refuse a repeated key, as TOML does; `json` would silently keep the last."""
    table: Document = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} appears twice. Keep one.")
        table[key] = value
    return table


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _strings(item)


def _quote_line(text: str, error: ValueError) -> str:
    """The line that a parser complains of, and the cause when it is hard to see."""
    # Before Python 3.14, tomllib gives the position only in its message.
    position = re.search(r"line (\d+),? column (\d+)", str(error))
    if position is None:
        return ""
    line, column = text.split("\n")[int(position[1]) - 1], int(position[2]) - 1
    quote = f"\n    {_readable(line[max(column - 60, 0) : column + 40]).strip()}"
    culprit = line[column : column + 1]
    if not is_decoded(line):
        return f"{quote}\nSave the file as UTF-8."
    if not culprit.isascii():
        return f"{quote}\nRetype {culprit!r} as a plain quote, space, sign or digit."
    if re.fullmatch(r"\d,\d", line[column - 1 : column + 2]):
        return f"{quote}\nWrite numbers with a decimal point and no thousands separator."
    return quote


def _readable(text: str) -> str:
    return text[:100].encode(errors="replace").decode()
