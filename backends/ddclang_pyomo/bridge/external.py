"""A Pyomo expression for a function that brings its own derivatives."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import NumericExpression

from ddclang_pyomo.bridge.operations import Operation


class External(NumericExpression):  # type: ignore[misc]
    """`label(*args)`, computed by `operation`. The NL format cannot express it."""

    __slots__ = ("_args", "label", "operation")
    PRECEDENCE = None

    def __init__(self, args: tuple[Any, ...], label: str, operation: Operation) -> None:
        self._args = args
        self.label = label
        self.operation = operation

    @property
    def args(self) -> tuple[Any, ...]:
        return self._args

    def nargs(self) -> int:
        return len(self._args)

    def getname(self, *args: Any, **keywords: Any) -> str:
        return self.label

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> External:
        return External(tuple(args), self.label, self.operation)

    def _apply_operation(self, values: list[float]) -> float:
        with np.errstate(all="ignore"):
            return float(self.operation.value(np.array(values, float)[:, None])[0])

    def _compute_polynomial_degree(self, degrees: list[int | None]) -> int | None:
        return 0 if all(degree == 0 for degree in degrees) else None

    def _to_string(self, values: list[str], verbose: bool, smap: Any) -> str:
        return f"{self.label}({', '.join(values)})"
