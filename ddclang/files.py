"""Reading text as it was saved, writing a file whole or not at all, and the cache's folder."""

from __future__ import annotations

import codecs
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ddclang.errors import OptionError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same ending, which becomes `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OptionError(f"cannot write {path}: it is not a regular file. Give a file's name.")
    if not target.parent.is_dir():
        raise OptionError(f"cannot write {path}: its folder does not exist. Create it first.")
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.{Path(path).name[-100:]}")
    try:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise OptionError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def decode(raw: bytes) -> str:
    """Return a file's text with plain line ends, however an editor saved it."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", errors="replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
    return plain_lines(text)


def plain_lines(text: str) -> str:
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def cache_folder() -> Path:
    """Return the folder for downloads and compiled files. It may not exist yet."""
    if chosen := os.environ.get("DDC_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ddclang"
