"""The Pyomo backend: a model's likelihood as a program, with the Bellman equation as constraints.

Names load on first use, since listing the methods must not import Pyomo.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ddclang_pyomo.bridge import Outcome
    from ddclang_pyomo.programs import build
    from ddclang_pyomo.solving import solve

_HOMES = {"Outcome": "bridge", "build": "programs", "solve": "solving"}
__all__ = ["Outcome", "build", "solve"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ddclang_pyomo' has no attribute {name!r}")
    return getattr(import_module(f"ddclang_pyomo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
