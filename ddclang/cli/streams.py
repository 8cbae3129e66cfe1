"""Standard output and standard error that may be files on a full disk."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

from ddclang.runtime.files import cannot_write


class _Stream:
    """Notes a failure to write and carries on, so that the command still saves its files."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._noting_failure():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        if self._stream.closed:  # the language server closes its own
            return
        with self._noting_failure():
            self._stream.flush()

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            self._discard()
            raise
        except OSError as error:
            self.failure = self.failure or error
            self._discard()

    def _discard(self) -> None:
        """Send the rest nowhere, or Python would fail on it again as it exits."""
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())


@contextmanager
def guarded_streams() -> Iterator[None]:
    """Exit with status 2, and a message, if anything that was printed has been lost."""
    if sys.stdout is None or sys.stderr is None:  # closed by whoever started the command
        yield
        return
    output = _Stream(sys.stdout)
    errors = _Stream(sys.stderr)
    try:
        # A broken pipe means that the reader, such as `head`, has what it wanted.
        with suppress(BrokenPipeError), redirect_stdout(output), redirect_stderr(errors):
            yield
    finally:
        with suppress(BrokenPipeError):
            output.flush()
            if output.failure:
                errors.write(f"error: {cannot_write('standard output', output.failure)}\n")
            errors.flush()
        if output.failure or errors.failure:
            sys.exit(2)
