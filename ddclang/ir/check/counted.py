"""`empirical(…)` and `kernel(…)`: laws that the data give, with a stated one until they do."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddclang.ir.check import laws
from ddclang.ir.check.translate import Translator
from ddclang.ir.nodes import Expr, present
from ddclang.ir.scope import Scope
from ddclang.ir.variables import Variable
from ddclang.syntax import tree
from ddclang.typing import Floats


def stated_table(
    law: tree.Call,
    target: Variable,
    symbol: Expr,
    given: Sequence[Variable],
    moves: bool,
    translator: Translator,
) -> Floats:
    """Return the probabilities that `law` gives `symbol`, by the values of (*given, target)."""
    own = laws.Target(target.name, symbol, target.domain, law.span, target if moves else None)
    draw = laws.draw(law, own, translator, {})
    keys = [*(variable.symbol for variable in given), symbol]
    grids = np.ix_(*(variable.domain.values for variable in (*given, target)))
    scope = Scope(dict(zip(keys, grids, strict=True)))
    if not all(map(scope.knows, (present(draw.mass), *(guard.condition for guard in draw.guards)))):
        raise law.span.error(
            "this law uses more than constants and the variables listed before it",
            "list each state and action that it uses, and use a `const` in place of a `param`",
        )
    for guard in draw.guards:
        if not np.all(scope(guard.condition)):
            raise guard.span.error(f"{guard.message}, in every case", "correct the value")
    return np.array(np.broadcast_to(scope(present(draw.mass)), [grid.size for grid in grids]))
