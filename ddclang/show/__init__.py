"""A model's equations, printed from its syntax tree so that its own names stay."""

from __future__ import annotations

import textwrap
from typing import Protocol, cast

from ddclang.engines import backend
from ddclang.kinds import ModelKind
from ddclang.options import one_of
from ddclang.results.export.latex import escape
from ddclang.results.export.table import printable
from ddclang.show.bellman import Bellman
from ddclang.show.latex import Latex
from ddclang.show.primitives import Primitives
from ddclang.show.text import Text

Sections = list[tuple[str, list[str]]]
_READING = (
    "A prime marks next period. The expectation inside the maximum is over the noise and the next "
    "state, given all that the agent has seen and chosen."
)


class _ProgramWriter(Protocol):
    """What the core asks of the Pyomo backend."""

    def show(self, model: ModelKind) -> str: ...


def show(model: ModelKind, form: str) -> str:
    one_of(form, ("text", "latex", "pyomo"), "form")
    if form == "pyomo":
        return cast(_ProgramWriter, backend("pyomo")).show(model)
    program = model.program
    declared = [s for s in program.statements if s.keyword not in ("model", "stat", "scenario")]
    names = {name.id for s in declared for name in (s.name, *s.indices) if name}
    say = Latex(names, program.labels) if form == "latex" else Text()
    spelled = {say.name(name) for name in names}
    letters = {"beta", "delta", "rho", "xi", "omega", "nu"}
    bellman = Bellman(model, names | {x for x in letters if say.name(x) in spelled}, say)
    sections = list(Primitives(model, say, bellman.payoff).sections())
    sections[:0] = [("Notation", bellman.legend)] * bool(bellman.legend)
    write = _as_latex if form == "latex" else _as_text
    return write(model.title, bellman.equation, _READING + model.notation.expectation, sections)


def _as_text(title: str, equation: str, reading: str, sections: Sections) -> str:
    def indented(line: str) -> str:
        options = {"break_long_words": False, "break_on_hyphens": False}
        return textwrap.fill(line, 100, initial_indent="  ", subsequent_indent="      ", **options)  # type: ignore[arg-type]

    blocks = [title, f"Bellman equation\n{indented(equation)}", textwrap.fill(reading, 100)]
    blocks += ["\n".join([heading, *map(indented, lines)]) for heading, lines in sections]
    return printable("\n\n".join(blocks))


def _as_latex(title: str, equation: str, reading: str, sections: Sections) -> str:
    """The equations are items of lists, where TeX breaks a long one at an operator."""
    lines = [r"% Needs \usepackage{amsmath}", f"\\subsection*{{{escape(title)}}}"]
    lines += ["The value function solves the Bellman equation", r"\begin{equation*}"]
    lines += [f"  {equation}.", r"\end{equation*}", reading]
    for heading, items in sections:
        lines += ["", f"\\subsubsection*{{{heading}}}"]
        lines += [r"\begin{list}{}{\leftmargin=4em \itemindent=-2em \itemsep=0pt}\raggedright"]
        lines += [f"  \\item $\\displaystyle {item}$" for item in items]
        lines += [r"\end{list}"]
    return "\n".join(lines)
