"""A data file's content, unpacked if it is compressed, and never beyond a bound."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from ddclang.errors import DataError, did_you_mean, import_extra, listing

ZIP = b"PK\x03\x04"
ALWAYS_ALLOWED = 1 << 28  # bytes to which any file may unpack
_LARGEST_RATIO = 200  # past that, how many times its own size
_BLOCK = 1 << 16
_START = 512  # enough bytes to tell any format
_ZSTD_PIECE = 256  # packed bytes, which hold at most 8 MB
_ZSTD_WINDOW = 1 << 31  # what `zstd --long` may ask for


@dataclass(frozen=True)
class DataFile:
    """A file that can be read any number of times, even if it is a pipe."""

    name: str
    path: Path
    piped: bytes | None = None
    unpack: Callable[[IO[bytes]], Any] | None = None

    def open(self) -> IO[bytes]:
        """Return the content as a stream, which cannot seek if it is unpacked."""
        stored = self.path.open("rb") if self.piped is None else io.BytesIO(self.piped)
        if self.unpack is None:
            return stored
        return io.BufferedReader(_Bounded(self, stored, self.unpack), _BLOCK)

    def open_seekable(self) -> IO[bytes]:
        return self.open() if self.unpack is None else io.BytesIO(self.read())

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

    def start(self) -> bytes:
        with self.open() as stream:
            return stream.read(_START)

    @contextmanager
    def on_disk(self) -> Iterator[str]:
        """Yield the name of a plain file with the content, for a library that takes no stream."""
        if self.piped is None and self.unpack is None:
            yield os.fspath(self.path)
            return
        with self.open() as stream, scratch_copy(stream) as path:
            yield path

    def require_room(self, size: int) -> None:
        """Refuse content of this many bytes if it is out of all proportion to the file."""
        if size <= ALWAYS_ALLOWED:
            return
        stored = self.path.stat().st_size if self.piped is None else len(self.piped)
        if size > _LARGEST_RATIO * stored:
            raise DataError(
                f"{self.name} unpacks to more than {_LARGEST_RATIO} times its {stored:,} bytes. "
                "If that is right, unpack it first, or save it with no compression."
            )


def find_source(name: str) -> DataFile:
    path = Path(name).expanduser()
    if path.is_dir():
        raise DataError(f"{name} is a folder. Give the data file's name.")
    if not path.exists():
        hint = did_you_mean(path.name, os.listdir(path.parent)) if path.parent.is_dir() else ""
        raise DataError(f"the data file {name} does not exist{f': {hint}' if hint else '.'}")
    source = DataFile(name, path, None if path.is_file() else path.read_bytes())
    start = source.start()
    if start.startswith(ZIP):
        return _zipped(source)
    for marks, unpack in _COMPRESSIONS.items():
        if start.startswith(marks):
            return replace(source, unpack=unpack)
    return source


@contextmanager
def scratch_copy(stream: IO[bytes]) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "data")
        with open(path, "wb") as file:
            shutil.copyfileobj(stream, file)
        yield path


def _zipped(source: DataFile) -> DataFile:
    """Return the one file in a zip archive. A workbook is an archive too, and stays whole."""
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        entries = archive.infolist()
    names = [entry.filename for entry in entries]
    if "[Content_Types].xml" in names or "mimetype" in names:
        return source
    files = [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if len(files) != 1:
        raise DataError(
            f"{source.name} is a zip archive of {listing(files) or 'no files'}. "
            "Unpack it, and give the data file's name."
        )
    if any(entry.flag_bits & 1 for entry in entries):
        raise DataError(f"{source.name} is protected by a password. Unpack it first.")
    return replace(source, unpack=lambda stored: zipfile.ZipFile(stored).open(files[0]))


class _Bounded(io.RawIOBase):
    """An unpacked stream that counts what it gives."""

    def __init__(
        self, source: DataFile, stored: IO[bytes], unpack: Callable[[IO[bytes]], Any]
    ) -> None:
        self._source = source
        self._stored = stored
        self._unpacked = unpack(stored)
        self._given = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        block = self._unpacked.read(min(len(buffer), _BLOCK))
        self._given += len(block)
        self._source.require_room(self._given)
        buffer[: len(block)] = block
        return len(block)

    def close(self) -> None:
        self._stored.close()
        super().close()


class _Zstd:
    """Reads zstd's frames in turn. The library's own stream takes a cut file for a whole one."""

    def __init__(self, stored: IO[bytes]) -> None:
        zstandard = import_extra("zstandard", "formats", "Reading a file compressed by zstd")
        self._decompressor = zstandard.ZstdDecompressor(max_window_size=_ZSTD_WINDOW)
        self._frame = self._decompressor.decompressobj()
        self._stored = stored
        self._ready = io.BytesIO()

    def read(self, size: int) -> bytes:
        while not (block := self._ready.read(size)):
            left_over = self._frame.unused_data if self._frame.eof else b""
            piece = left_over or self._stored.read(_ZSTD_PIECE)
            if not piece and not self._frame.eof:
                raise EOFError("the compressed data end too soon")
            if not piece:
                break
            if self._frame.eof:
                self._frame = self._decompressor.decompressobj()
            self._ready = io.BytesIO(self._frame.decompress(piece))
        return block


_COMPRESSIONS: dict[tuple[bytes, ...], Callable[[IO[bytes]], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ",): lzma.open,
    (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"): _Zstd,  # pzstd starts with a frame to skip
}
