"""Text as people save it: the one place where a file's bytes become characters."""

import codecs
import os
import re
import sys

from jaxinv._runtime.errors import InputError, TooLargeError
from jaxinv._runtime.files import PathLike, checked_path

STANDARD_INPUT = "-"

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_UNICODE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"
_UNDECODED = re.compile("[\ud800-\udfff]")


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
