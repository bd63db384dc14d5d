"""Paths, and writing a file so that it is always whole: the old contents or the new."""

import contextlib
import errno
import os
import secrets
import stat
import tempfile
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
    if os.path.exists(target) and not os.path.isfile(target):
        if not os.access(target, os.W_OK):
            raise InputError(f"{start}, where you may not write. Choose another file.")
        return
    try:  # Only trying tells, on Windows and on a network's drives.
        _new_draft(Path(folder)).unlink()
    except OSError as error:
        raise InputError(
            f"{start}, where you may not write: {_cause(error)}. Choose another folder."
        ) from error
    try:
        _check_replaceable(Path(target))
    except OSError as error:
        raise InputError(
            f"{start}, which cannot be replaced: {_cause(error)}. Close it if it is open in "
            "another program, make it writable, or name another file."
        ) from error


@contextlib.contextmanager
def write_atomically(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only if the block ends without an error.

    If it cannot take that place, it is kept under another name, which the error gives.
    """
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
        kept = "".join(f" {note}" for note in getattr(error, "__notes__", ()))
        raise InputError(f"Cannot write {os.fspath(path)}: {_cause(error)}.{kept}") from error


@contextlib.contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    refusal = None
    try:  # Beside the target, because a rename is atomic only within one file system.
        draft = _new_draft(target.parent)
    except OSError as error:
        refusal, draft = error, _new_draft(Path(tempfile.mkdtemp(prefix="jaxinv-")))
    try:
        with draft.open("wb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode | stat.S_IWUSR)
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            if refusal is not None:
                raise refusal
            _check_replaceable(target)
            draft.replace(target)
        except OSError as error:
            kept = draft.with_name(f"{target.stem[:100]}-{secrets.token_hex(3)}{target.suffix}")
            error.add_note(f"The result is kept as {draft.rename(kept)}.")
            raise
    finally:
        draft.unlink(missing_ok=True)


def _new_draft(folder: Path) -> Path:
    draft = folder / f".jaxinv-{secrets.token_hex(8)}.tmp"
    draft.touch(exist_ok=False)
    return draft


def _check_replaceable(target: Path) -> None:
    """Raise an `OSError` if `target` is read-only, or if a program holds it as Excel does."""
    if not target.exists():
        return
    # An administrator could replace it all the same, but it was marked so for a reason.
    if not target.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError(errno.EACCES, "it is read-only")
    os.close(os.open(target, os.O_WRONLY))


def _cause(error: OSError) -> str:
    return error.strerror or str(error)
