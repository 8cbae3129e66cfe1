"""The `%%ddc` cell of IPython and Jupyter."""

from __future__ import annotations

import keyword
from typing import Any

from ddclang.errors import Error, OptionError


def register(shell: Any) -> None:
    def ddc(line: str, cell: str) -> None:
        """`%%ddc name` makes the rest of the cell a model, in the variable `name`."""
        from ddclang.loading import parse

        name = line.partition("#")[0].strip() or "model"
        try:
            if not name.isidentifier() or keyword.iskeyword(name):
                raise OptionError(f"`{name}` cannot name a variable: start with `%%ddc name`")
            shell.user_ns[name] = parse("\n" + cell, name)  # lines count as the cell's do
        except Error as error:
            # The cell fails, so that nothing runs on with an older model, and shows no traceback.
            lines = str(error).split("\n")
            error._render_traceback_ = lambda: lines  # type: ignore[attr-defined]
            raise
        print(repr(shell.user_ns[name]))

    shell.register_magic_function(ddc, "cell", "ddc")
