"""The commands for writing models: `fmt` and `lsp`."""

import json as json_module
import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ddclang.cli.arguments import Json
from ddclang.errors import OptionError
from ddclang.limits import Limits
from ddclang.runtime.files import encode_like, replacing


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

    limits = Limits(max_bytes, max_depth)
    changed = {}
    for file in files:  # all are read first, so that a fault in one leaves every file alone
        source = read_source(file, limits)[0]
        if not check and not os.path.isfile(file):
            raise OptionError(
                f"`{file}` is a shipped model: copy it with `ddc new FILE --from {file}`"
            )
        if (text := formatted(source, limits)) != source.text:
            changed[file] = b"" if check else encode_like(Path(file), text)
    for file, content in () if check else changed.items():
        with replacing(file) as scratch:
            scratch.write_bytes(content)
    if json:
        print(json_module.dumps({"changed": list(changed), "written": not check}))
    for file in changed:
        if check:
            print(f"{file} is not formatted: run `ddc fmt {file}`", file=sys.stderr)
        elif not json:
            print(f"Formatted {file}.")
    if check and changed:
        raise Exit(2)


def lsp(
    stdio: Annotated[bool, Option("--stdio", hidden=True)] = False,  # some editors always pass it
) -> None:
    """Serve an editor over standard input and output: errors, hover, completion, formatting."""
    from ddclang.editing.server import serve

    serve()


COMMANDS = (fmt, lsp)
