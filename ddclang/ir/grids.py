"""A program's variables that are kept on grids."""

from __future__ import annotations

from ddclang.ir.program import Program
from ddclang.ir.variables import Variable


def on_grids(program: Program) -> list[Variable]:
    """Return every variable whose domain is a `grid` or a `loggrid`."""
    every = [
        *program.variables,
        *(shock.variable for shock in program.shocks),
        *(static for static, _ in program.statics),
        *(program.products.states if program.products else ()),
    ]
    return list({v.name: v for v in every if v.domain.is_grid}.values())


def written_grid(program: Program, name: str) -> str:
    """Return a variable's grid as its line would give it."""
    for inclusive in program.products.inclusives if program.products else ():
        if inclusive.state.name == name and not inclusive.fixed:
            return f"grid({inclusive.state.domain.size})"
    return next(str(variable.domain) for variable in on_grids(program) if variable.name == name)
