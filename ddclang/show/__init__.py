"""A model's equations, printed from its syntax tree so that its own names stay."""

from __future__ import annotations

import textwrap
from typing import Protocol, cast

from ddclang.engines import backend
from ddclang.kinds import ModelKind
from ddclang.options import one_of
from ddclang.results.export.latex import escape
from ddclang.results.export.table import printable
from ddclang.show.bellman import BellmanEquation
from ddclang.show.latex import LatexPrinter
from ddclang.show.primitives import ModelLines
from ddclang.show.text import TextPrinter

Sections = list[tuple[str, list[str]]]
_WIDTH = 100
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
    say = LatexPrinter(names, program.labels) if form == "latex" else TextPrinter()
    spelled = {say.name(name) for name in names}
    # Letters that the equation may bring in, unless one of the model's names prints the same.
    letters = {"beta", "delta", "rho", "xi", "omega", "nu"}
    bellman = BellmanEquation(model, names | {x for x in letters if say.name(x) in spelled}, say)
    sections = list(ModelLines(model, say, bellman.payoff).sections())
    if program.bias:
        sections.insert(0, bellman.present_bias)
    if bellman.legend:
        sections.insert(0, ("Notation", bellman.legend))
    write = _as_latex if form == "latex" else _as_text
    return write(model.title, bellman.equation, _READING + model.notation.expectation, sections)


def _as_text(title: str, equation: str, reading: str, sections: Sections) -> str:
    def indented(line: str) -> str:
        return textwrap.fill(
            line,
            _WIDTH,
            initial_indent="  ",
            subsequent_indent="      ",
            break_long_words=False,
            break_on_hyphens=False,
        )

    blocks = [title, f"Bellman equation\n{indented(equation)}", textwrap.fill(reading, _WIDTH)]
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
