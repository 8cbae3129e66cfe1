"""The four kinds of model, behind one interface.

A `ModelKind` is a compiled model that knows how to check itself, read its data, and be solved,
simulated and measured. `compile_model` picks the kind, and nothing else in the core asks which it
is. A new kind is a module here, a line in `compile_model`, and a protocol in `engines`.
"""

from __future__ import annotations

from collections.abc import Mapping

from ddclang.errors import Source
from ddclang.ir.check.declarations import Overrides
from ddclang.kinds.agent import SingleAgent
from ddclang.kinds.base import Kind, Measurer, ModelKind, checked, setting_value
from ddclang.kinds.game import DynamicGame
from ddclang.kinds.products import MarketShares, StorableGoods
from ddclang.typing import Floats

__all__ = ["Kind", "Measurer", "ModelKind", "compile_model", "setting_value"]


def compile_model(
    source: Source, overrides: Overrides, tables: Mapping[str, Floats] | None = None
) -> ModelKind:
    """Check a model's text, and return it as its kind. `tables` hold what data have filled in."""
    program = checked(source, overrides, tables)
    if program.players:
        return DynamicGame(program, overrides)
    if not program.products:
        return SingleAgent(program, overrides)
    if program.products.from_shares:
        return MarketShares(program, overrides)
    return StorableGoods(program, overrides)
