"""Replace a file so that it is either complete or as it was before."""

import gzip
import io
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from pyomo_benders.errors import FormatError

PathLike = str | os.PathLike[str]


def is_gzipped(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".gz"


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` when the block ends without an error."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.part")
    try:
        with open(draft, "xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Raise now the errors that would otherwise show only after the work is done."""
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not os.path.isfile(target):
        raise FormatError(path, "cannot write here: this is a folder or a device, not a file")
    if not os.path.isdir(target.parent):
        raise FormatError(path, "cannot write the file: its folder does not exist")
    if not os.access(target.parent, os.W_OK) or (os.path.exists(target) and not os.access(target, os.W_OK)):
        raise FormatError(path, "cannot write the file: permission denied")


@contextmanager
def atomic_bytes(path: PathLike) -> Iterator[BinaryIO]:
    """Like `replacing`, for a user's path: what goes wrong is a FormatError."""
    check_writable(path)
    try:
        with replacing(path) as stream:
            yield stream
    except OSError as error:
        raise FormatError(path, f"cannot write the file: {error.strerror or error}") from None


@contextmanager
def atomic_text(path: PathLike, encoding: str = "utf-8") -> Iterator[TextIO]:
    """Like `atomic_bytes`, for text; gzipped if the name ends in `.gz`."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(atomic_bytes(path))
        if is_gzipped(path):
            stream = stack.enter_context(gzip.GzipFile("", "wb", compresslevel=6, fileobj=stream, mtime=0))
        text = io.TextIOWrapper(stream, encoding=encoding, newline="")
        stack.callback(text.detach)
        yield text
