"""The `ddc` command: a thin layer over the Python interface."""

from __future__ import annotations

import atexit
import gc
import sys
import warnings
from typing import Annotated

import typer

from ddclang.cli import editing, files, fitting, reports, solving, studies
from ddclang.cli.groups import expand_groups
from ddclang.cli.streams import guarded_streams
from ddclang.errors import Error, NotSolved
from ddclang.flags import as_flags
from ddclang.runtime.files import NO_ROOM, cannot_write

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


def _report_unraisable(report: sys.UnraisableHookArgs) -> None:
    """A library's half-written file fails again as it is collected. Once is enough."""
    if getattr(report.exc_value, "errno", None) not in NO_ROOM:
        sys.__unraisablehook__(report)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 for success, 2 for bad input, and 3 when a solver did not converge."""
    if arguments is None:  # a process of its own, where walking the imports for garbage takes 0.5 s
        gc.set_threshold(5000, 10, 100)
        atexit.register(gc.freeze)
        sys.unraisablehook = _report_unraisable
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with guarded_streams(), as_flags():
        _run(arguments)


def _run(arguments: list[str] | None) -> None:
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
    except OSError as error:  # from a library's own files, such as its cache
        if error.errno not in NO_ROOM:
            raise
        print(f"error: {cannot_write(error.filename or 'a working file', error)}", file=sys.stderr)
        sys.exit(2)
