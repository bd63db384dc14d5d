"""The container of everything that jaxinv stores: a zip of one JSON header and NumPy arrays."""

import contextlib
import json
import math
import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import psutil

from jaxinv._runtime.errors import InputError, JaxinvError, TooLargeError
from jaxinv._runtime.files import Document, PathLike, checked_path, write_atomically

if TYPE_CHECKING:  # Every file that is read is checked here, which must not load JAX.
    from jaxinv._runtime.arrays import Numeric

VERSION = 1
PLAN = "plan"
CHAIN_KINDS = "chain", "tuned_chain", "chain_solution"
_HEADER = "jaxinv.json"
_LARGEST_HEADER = 2**28
_FIRST_NAME = slice(30, 30 + len(_HEADER))  # Where a zip file names its first member.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    ValueError,
    KeyError,
    TypeError,
    RuntimeError,
    OverflowError,
    SyntaxError,
    struct.error,
    tokenize.TokenError,
)


Arrays: TypeAlias = Mapping[str, "Numeric"]


class Archive(NamedTuple):
    """What a file holds. `header` is plain JSON, with the `kind` of the contents."""

    header: Document
    arrays: Arrays


def write_archive(path: PathLike, archive: Archive, *, compress: bool = False) -> None:
    """Replace `path` with `archive`, or leave it as it was."""
    header = json.dumps({"version": VERSION, **archive.header}, allow_nan=False)
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with write_atomically(path) as file, zipfile.ZipFile(file, "w", method) as bundle:
        bundle.writestr(zipfile.ZipInfo(_HEADER), header, method)
        for name, array in archive.arrays.items():
            with bundle.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), (1, 0), allow_pickle=False)


def read_archive(path: PathLike) -> Archive:
    """Return the contents of `path`, checked against their checksums."""
    with _opened(path) as bundle:
        header = _header(bundle, os.fspath(path))
        members = [member for member in bundle.infolist() if member.filename.endswith(".npy")]
        stored = [m.file_size for m in members if m.compress_type == zipfile.ZIP_STORED]
        if sum(stored) > checked_path(path).stat().st_size:
            raise damaged(path)
        size, memory = sum(m.file_size for m in members), psutil.virtual_memory().total
        if size > memory:
            raise TooLargeError(
                f"{os.fspath(path)} holds {size:,} bytes, but this machine has {memory:,}. "
                "Open it on a larger one."
            )
        arrays = {m.filename.removesuffix(".npy"): _array(bundle, m) for m in members}
    return Archive(header, arrays)


def stored_kind(path: PathLike) -> str | None:
    """Return the kind of archive in `path`, or None if it is anything else or cannot be read."""
    source = checked_path(path)
    try:
        if not source.is_file():  # Looking into a pipe would use up its contents.
            return None
        with source.open("rb") as file:
            if not is_archive(file.read(_FIRST_NAME.stop)):
                return None
    except OSError:
        return None
    with _opened(path) as bundle:
        return str(_header(bundle, os.fspath(path))["kind"])


def is_archive(data: bytes) -> bool:
    """Return whether `data` starts as the files of `write_archive` do."""
    return data.startswith(b"PK\x03\x04") and data[_FIRST_NAME] == _HEADER.encode()


def damaged(path: PathLike, detail: str = "") -> InputError:
    """Return the error for a file whose contents make no sense."""
    return InputError(
        f"{os.fspath(path)} is damaged. Restore it from a copy, or compute it again."
        + (f" ({detail})" if detail else "")
    )


def check_version(path: PathLike, of: str, version: object, newest: int) -> None:
    """Refuse a file unless `version` is one from 1 to `newest`."""
    if type(version) is not int or version < 1:
        raise damaged(path)
    if version > newest:
        raise InputError(
            f"{os.fspath(path)} has {of} version {version}, but this jaxinv reads up to version "
            f"{newest}. Upgrade jaxinv."
        )


@contextlib.contextmanager
def decoding(path: PathLike) -> Iterator[None]:
    """Take any failure to make sense of the contents of `path` for damage."""
    try:
        yield
    except KeyError as error:
        raise damaged(path, f"{error.args[0]} is missing.") from error
    except (TypeError, ValueError, RecursionError) as error:
        raise damaged(path, str(error)) from error


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(checked_path(path)) as bundle:
            yield bundle
    except JaxinvError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {os.fspath(path)}: {error.strerror}.") from error
    except (*_DAMAGE, OSError) as error:
        raise _unreadable(path) from error


def _unreadable(path: PathLike) -> InputError:
    """Tell a damaged archive from a file that never was one."""
    try:
        with checked_path(path).open("rb") as file:
            start = file.read(_FIRST_NAME.stop)
    except OSError as error:
        return InputError(f"Cannot read {os.fspath(path)}: {error.strerror}.")
    if not start or is_archive(start):
        return damaged(path)
    return InputError(
        f"{os.fspath(path)} is not a result or checkpoint that jaxinv saved. Check the name. "
        "For a problem file, solve or tune it and save the result first."
    )


def _header(bundle: zipfile.ZipFile, name: str) -> Document:
    if bundle.getinfo(_HEADER).file_size > _LARGEST_HEADER:
        raise damaged(name)
    header = json.loads(bundle.read(_HEADER))
    check_version(name, "format", header["version"], VERSION)
    return header


def _array(bundle: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with bundle.open(member) as file:
        # The declared shape is checked first, because NumPy allocates before it reads.
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if (
            dtype.kind not in "biuf"
            or math.prod(shape) * dtype.itemsize != member.file_size - file.tell()
        ):
            raise ValueError(member.filename)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
