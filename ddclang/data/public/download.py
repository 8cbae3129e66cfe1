"""Fetching a file whose content is known in advance."""

from __future__ import annotations

import hashlib
import http.client
import urllib.request
from pathlib import Path

from ddclang.errors import DataError
from ddclang.runtime.files import replacing

_SECONDS = 30
_LARGEST = 1 << 26
_BY_HAND = "If you have the raw files, name their folder with `--from`."


def download(url: str, path: Path, sha256: str) -> None:
    """Make `path` the file with this checksum. One that is already there is not fetched again."""
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == sha256:
        return
    try:
        with urllib.request.urlopen(url, timeout=_SECONDS) as response:
            content = response.read(_LARGEST)
    except (OSError, ValueError, http.client.HTTPException) as error:
        reason = getattr(error, "reason", error)
        raise DataError(f"cannot download {url}: {reason}. {_BY_HAND}") from None
    if hashlib.sha256(content).hexdigest() != sha256:
        raise DataError(f"{url} is not the expected file: its SHA-256 differs. {_BY_HAND}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(
            f"cannot create {path.parent}: {error.strerror}. Set DDC_CACHE to another folder."
        ) from None
    with replacing(path) as scratch:
        scratch.write_bytes(content)
