"""The `ddc` command: a thin layer over the Python interface."""

from __future__ import annotations

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated

import typer

from ddclang.cli import editing, files, fitting, reports, solving, studies
from ddclang.cli.groups import expand_groups
from ddclang.errors import Error, NotSolved

app = typer.Typer(
    name="ddc",
    help="Write a dynamic discrete choice model in a .ddc file; solve, simulate and estimate it.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for module in (files, solving, fitting, studies, reports, editing):
    for command in module.COMMANDS:
        app.command()(expand_groups(command))


def _print_version(asked: bool) -> None:
    if asked:
        import ddclang

        print(f"ddclang {ddclang.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 for success, 2 for bad input, and 3 when a solver did not converge."""
    if arguments is None:  # a process of its own, where walking the imports for garbage takes 0.5 s
        gc.set_threshold(5000, 10, 100)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="ddc")
    except Error as error:
        text = str(error)
        print(text if hasattr(error, "diagnostics") else f"error: {text}", file=sys.stderr)
        sys.exit(3 if isinstance(error, NotSolved) else 2)
    except MemoryError:
        print("error: out of memory. Use fewer states or rows.", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:  # the reader, such as `head`, has what it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
