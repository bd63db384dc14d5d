"""Text files as people save them: bytes decoded into characters, and TOML or JSON parsed."""

import codecs
import json
import os
import re
import sys
import tomllib
from collections.abc import Iterator

from jaxinv._runtime.errors import InputError, TooLargeError
from jaxinv._runtime.files import Document, PathLike, checked_path

STANDARD_INPUT = "-"

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_UNICODE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"
_UNDECODED = re.compile("[\ud800-\udfff]")
SIZE_LIMIT = 16_000_000  # Bytes: room for a demand history of a million periods.

_TABLE_SUFFIXES = (".csv", ".tsv", ".xls", ".xlsx", ".parquet")
# No TOML file starts with a brace, a bracket and then a brace, or a JavaScript comment.
_JSON_START = re.compile(r"[\s\[]*\{|\s*/[/*]")


def source_name(path: PathLike) -> str:
    """What to call a file in a message."""
    checked_path(path)
    return "standard input" if path == STANDARD_INPUT else os.fspath(path)


def read_bytes(path: PathLike, *, limit: int) -> bytes:
    """The contents of a file, or of standard input for "-", if at most `limit` bytes."""
    source = source_name(path)
    try:
        if path == STANDARD_INPUT:
            data = sys.stdin.buffer.read(limit + 1)
        else:
            with open(os.path.expanduser(path), "rb") as file:
                data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from error
    if len(data) > limit:
        raise TooLargeError(
            f"{source} is larger than the limit of {limit / 1e6:g} MB for this kind "
            "of file. Check that it is the right one."
        )
    from jaxinv._runtime.archive import is_archive  # Here, so that --help loads no NumPy.

    if is_archive(data):
        raise InputError(
            f"{source} is a result or checkpoint that jaxinv saved, not a problem file or a table. "
            "Open a result with `jaxinv order FILE --inventory X`, or `jaxinv.load`; a plan "
            "with `jaxinv order FILE --stock FILE`."
        )
    return data


def decode(data: bytes, source: str, *, encoding: str | None = None, strict: bool = True) -> str:
    """Text with "\\n" line ends and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognised. A legacy code page is never guessed, because the same
    bytes are valid in most of them: `encoding` names it. With `strict=False`, bytes of an unknown
    code page are kept for `is_decoded` to find, so that a caller can refuse only those it uses.
    """
    encoding = _marked_encoding(data) or encoding or _unmarked_encoding(data)
    try:
        text = data.decode(encoding, "strict" if strict else "surrogateescape")
    except LookupError:
        raise InputError(f"encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = _unify_line_ends(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise InputError(
            f"{source}, line {line}: byte 0x{data[error.start]:02x} is not valid "
            f"{codecs.lookup(encoding).name.upper()}. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{source} is not a text file. Save it as plain text in UTF-8.")
    return _unify_line_ends(text.lstrip(_BYTE_ORDER_MARK).removesuffix(_DOS_END_OF_FILE))


def is_decoded(text: str) -> bool:
    """Whether `text` is free of the bytes that `decode(strict=False)` could not read."""
    return _UNDECODED.search(text) is None


def _marked_encoding(data: bytes) -> str | None:
    for encoding in _UNICODE_ENCODINGS:
        if data.startswith(_BYTE_ORDER_MARK.encode(encoding)):
            return encoding
    return None


def _unmarked_encoding(data: bytes) -> str:
    """Tell the wide encodings by the zero bytes that pad ASCII characters."""
    start = data[:4096]
    for encoding in _UNICODE_ENCODINGS:
        text = start.decode(encoding, "replace")
        if "\0" not in text and 2 * sum(map(str.isascii, text)) > len(text):
            return encoding
    return "utf-8"


def _unify_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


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
