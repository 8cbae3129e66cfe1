"""What the checks of one kind of statement ask of the model's other declarations."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Protocol

from ddclang.errors import Span
from ddclang.ir.check.names import NameIndex
from ddclang.ir.check.timing import Time
from ddclang.ir.check.translate import Names, Translator
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Empirical, Parameter, Random
from ddclang.ir.variables import Domain, Variable
from ddclang.syntax import tree
from ddclang.typing import Floats


class Declared(Names, Protocol):
    """`Declarations` is the one implementation."""

    index: NameIndex
    translator: Translator
    parameters: dict[Expr, Parameter]
    randoms: list[Random]
    empiricals: list[Empirical]

    def axes(self, statement: tree.Statement) -> tuple[Domain, ...]: ...
    def check_size(self, size: int, span: Span, what: str) -> None: ...
    def constant(self, name: tree.Name) -> Floats: ...
    def known_by(self, latest: Time, what: str) -> AbstractContextManager[None]: ...
    def variable(self, name: tree.Name) -> Variable: ...
