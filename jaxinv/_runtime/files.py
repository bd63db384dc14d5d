"""Paths, and writing a file so that it is always whole: the old contents or the new."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from jaxinv._runtime.errors import InputError

PathLike = str | os.PathLike[str]
Document: TypeAlias = dict[str, Any]
"""What a TOML or JSON file holds once it is parsed. Whoever takes an entry checks it."""


def checked_path(path: PathLike) -> Path:
    """`path` with `~` expanded, if it is one."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not of type {type(path).__name__}.")
    return Path(path).expanduser()


def check_writable(field: str, path: PathLike) -> None:
    """Refuse a place that `write_atomically` could not write to, before any work is done for it."""
    target, name = os.path.realpath(checked_path(path)), os.fspath(path)
    folder, start = os.path.dirname(target), f"{field} is {name!r}"
    if name == "-" or os.path.isdir(target) or name.endswith(("/", os.sep)):
        raise InputError(f"{start}, which is not a file. Give a file name.")
    if not os.path.isdir(folder):
        raise InputError(f"{start}, with no folder for it: no directory {folder}. Create it.")
    in_place = os.path.exists(target) and not os.path.isfile(target)
    if not os.access(target if in_place else folder, os.W_OK):
        raise InputError(f"{start}, where you may not write. Choose another folder.")


@contextlib.contextmanager
def write_atomically(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only if the block ends without an error."""
    target = checked_path(path)
    try:
        if target.exists() and not target.is_file():
            # A pipe or a device has no contents to protect, and must not be replaced.
            with target.open("wb") as file:
                yield file
        else:
            with _replacing(target.resolve()) as replacement:
                yield replacement
    except OSError as error:
        raise InputError(f"Cannot write {os.fspath(path)}: {error.strerror or error}.") from error


@contextlib.contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    # Beside the target, because a rename is atomic only within one file system.
    draft = target.with_name(f".jaxinv-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
