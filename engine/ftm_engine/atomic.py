"""Output files that appear whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ftm_engine.errors import FtmError


@contextlib.contextmanager
def atomic_output(path: str | os.PathLike[str], mode: int = 0o666) -> Iterator[BinaryIO]:
    """Write beside `path`, and rename onto it only if the block ends without an error."""
    if Path(path).exists() and not Path(path).is_file():  # A pipe or device cannot be replaced.
        with _naming(path), Path(path).open("wb") as stream:
            yield stream
        return
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with _naming(path, partial):
            with open(partial, "xb", opener=lambda p, flags: os.open(p, flags, mode)) as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists() and mode == 0o666:
                shutil.copymode(target, partial)
            partial.replace(target)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def _naming(path: str | os.PathLike[str], partial: Path | None = None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        ours = error.filename in (None, os.fspath(path), partial, str(partial))
        if isinstance(error, BrokenPipeError) or not ours:
            raise
        raise FtmError(f"cannot write {os.fspath(path)}: {error.strerror}.") from error
