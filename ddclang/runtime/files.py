"""Reading text as it was saved, writing a file whole or not at all, and the cache's folder."""

from __future__ import annotations

import codecs
import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ddclang.errors import OptionError

_ASCII = bytes(range(128))
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_SAMPLE = 400  # characters
_ZEROED = "\0" * 64  # what a lost part of a file looks like
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same ending, which becomes `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    existed = os.path.exists(target)
    if existed and not target.is_file():
        raise OptionError(f"cannot write {path}: it is not a regular file. Give a file's name.")
    if not os.path.isdir(target.parent):
        raise OptionError(f"cannot write {path}: its folder does not exist. Create it first.")
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.{Path(path).name[-100:]}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())  # a network disk may only now say that it is full
        if existed:
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        kept = " The earlier file is unchanged." if existed else ""
        raise OptionError(cannot_write(os.fspath(path), error) + kept) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def cannot_write(target: str, error: OSError) -> str:
    """Say why a write failed, and what to do."""
    reason = os.strerror(error.errno) if error.errno else str(error)
    fix = "Free some space, or write" if error.errno in NO_ROOM else "Write"
    return f"cannot write {target}: {reason}. {fix} somewhere else."


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def decode(raw: bytes) -> str:
    """Return a file's text with plain line ends, however an editor saved it."""
    return plain_lines(raw.decode(_encoding(raw), errors="replace"))


def _encoding(raw: bytes) -> str:
    for mark, name in (codecs.BOM_UTF16_LE, "utf-16-le"), (codecs.BOM_UTF16_BE, "utf-16-be"):
        if raw.startswith(mark):
            return name
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def encode_like(path: Path, text: str) -> bytes:
    """Return a file's own text, with other spacing, in the encoding and line ends that it has.

    A code page is a guess, which does no harm so long as each of its bytes goes back as it came.
    """
    encoding = _encoding(raw := path.read_bytes())
    old = raw.decode(encoding, errors="replace")
    end = next((end for end in ("\r\n", "\n", "\r") if end in old), "\n")
    mark = "\ufeff" * old.startswith("\ufeff")
    content = (mark + text.replace("\n", end)).encode(encoding, errors="replace")
    kept = encoding != "cp1252" or content.translate(None, _ASCII) == raw.translate(None, _ASCII)
    if not kept or old.encode(encoding, errors="replace") != raw:
        raise OptionError(f"{path} is in an encoding that is not known: save it as UTF-8 first")
    return content


def is_binary(text: str) -> bool:
    """Whether text has more control characters than the stray one that a cell may hold."""
    sample = text[:_SAMPLE]
    return len(_CONTROL.findall(sample)) > 1 + len(sample) // 25 or _ZEROED in text


def without_nul(text: str) -> str:
    """Mark each NUL as unreadable, so that a number with one in it is refused, not cut short."""
    return text.replace("\0", "\ufffd")


def plain_lines(text: str) -> str:
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def cache_folder() -> Path:
    """Return the folder for downloads and compiled files. It may not exist yet."""
    if chosen := os.environ.get("DDC_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ddclang"
