"""Heavy or optional libraries, each imported when one of its names is first used.

An annotation such as `pd.DataFrame` then costs nothing until `typing.get_type_hints` reads it, and
a type checker sees the library itself.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["mpl", "pd"]


class _Library:
    """Stands for a module. Each name of an `optional` one that is not installed is `Any`."""

    def __init__(self, module: str, optional: bool = False) -> None:
        self._module = module
        self._optional = optional

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # asked by tools that inspect a module's globals
            raise AttributeError(name)
        try:
            return getattr(import_module(self._module), name)
        except ImportError:
            if self._optional:
                return Any
            raise


if TYPE_CHECKING:
    import pandas as pd
    from matplotlib import figure as mpl
else:
    pd = _Library("pandas")
    mpl = _Library("matplotlib.figure", optional=True)
