"""The commands for writing models: `fmt` and `lsp`."""

import json as json_module
import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ddclang.cli.options import Json
from ddclang.errors import OptionError
from ddclang.files import write_text
from ddclang.limits import Limits


def fmt(
    files: Annotated[list[str], Argument(metavar="FILE...", help="The model files to rewrite.")],
    check: Annotated[
        bool, Option("--check", help="Change nothing, and exit with 2 if any would change.")
    ] = False,
    max_bytes: Annotated[int, Option(metavar="N", help="Limit on a file's size.")] = (
        Limits.max_bytes
    ),
    max_depth: Annotated[int, Option(metavar="N", help="Limit on nesting.")] = Limits.max_depth,
    json: Json = False,
) -> None:
    """Tidy the spacing of model files. Comments and meaning stay as they are."""
    from ddclang.editing.layout import formatted
    from ddclang.sources import read_source

    limits, changed = Limits(max_bytes, max_depth), {}
    for file in files:  # all are read first, so that a fault in one leaves every file alone
        source = read_source(file, limits)[0]
        if not check and not os.path.isfile(file):
            raise OptionError(
                f"`{file}` is a shipped model: copy it with `ddc new FILE --from {file}`"
            )
        if (text := formatted(source, limits)) != source.text:
            changed[file] = text
    for file, text in () if check else changed.items():
        write_text(file, _as_saved(Path(file), text))
    if json:
        print(json_module.dumps({"changed": list(changed), "written": not check}))
    for file in changed:
        if check:
            print(f"{file} is not formatted: run `ddc fmt {file}`", file=sys.stderr)
        elif not json:
            print(f"Formatted {file}.")
    if check and changed:
        raise Exit(2)


def _as_saved(path: Path, text: str) -> str:
    """Keep Windows' line ends. A file with bytes that are no text is not rewritten without them."""
    raw = path.read_bytes()
    if "\ufffd" in text and "\ufffd".encode() not in raw:
        raise OptionError(f"{path} has bytes that are not text: save it as UTF-8 first")
    return text.replace("\n", "\r\n") if b"\r\n" in raw.replace(b"\0", b"") else text


def lsp(
    stdio: Annotated[bool, Option("--stdio", hidden=True)] = False,  # some editors always pass it
) -> None:
    """Serve an editor over standard input and output: errors, hover, completion, formatting."""
    from ddclang.editing.server import serve

    serve()


COMMANDS = (fmt, lsp)
