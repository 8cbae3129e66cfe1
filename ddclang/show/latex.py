"""Expressions of the syntax tree as mathematics, in LaTeX with amsmath."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from ddclang.results.export.latex import SYMBOLS, escape
from ddclang.show.text import (
    ATOM,
    COMPARE,
    IF,
    LEVELS,
    OR,
    POWER,
    PRODUCT,
    SIGN,
    SUM,
    Printed,
    TextPrinter,
)
from ddclang.syntax import tree

_GREEK = {c: x for c, x in SYMBOLS.items() if c.isalpha() and x.startswith("\\") and "{" not in x}
_GREEK |= {x[1:]: x for x in _GREEK.values()} | {"eps": r"\varepsilon"}
_SIGNS = {
    **{"==": " = ", "!=": r" \neq ", "<=": r" \leq ", ">=": r" \geq ", "*": r" \cdot "},
    **{"%": r" \bmod ", "and": r" \text{ and }\allowbreak ", "or": r" \text{ or }\allowbreak "},
}
_FUNCTIONS = {"exp": r"\exp", "log": r"\log", "normcdf": r"\Phi", "min": r"\min", "max": r"\max"}
_FENCES = {"abs": ("|", "|"), "floor": (r"\lfloor ", r"\rfloor "), "ceil": (r"\lceil ", r"\rceil ")}
_DEFAULTS = {
    **dict.fromkeys(("gumbel", "normal", "logistic", "lognormal", "uniform"), "0, 1"),
    "exponential": "1",
}
_UNBROKEN = 52  # characters of a fraction or a case, which TeX cannot break across lines
_BRACKETS = 10  # characters more, that such a thing may have around it in tall brackets
_SHORT_LIST = 25  # characters of a list that needs no place to break
_MOST_ROWS = 20  # of cases, or of a matrix
_MOST_COLUMNS = 10  # of a matrix: the limit of amsmath
_WIDEST_MATRIX = 65  # characters


class LatexPrinter(TextPrinter):
    """Long expressions avoid `\\left` and boxes, so that TeX can break them into lines."""

    member = r" \in "
    drawn = r" \sim "

    def __init__(self, names: Collection[str], labels: Collection[str]) -> None:
        self.names = names
        self.labels = labels
        self._uses = Counter(map(_symbol, names))

    def __call__(self, node: tree.Node, least: int = IF) -> str:
        text, level = self.printed(node)
        if OR <= level <= COMPARE:  # a condition that counts as a number
            return r"\mathbf{1}" + self.bracket(text, "{", "}")
        return self.bracket(text) if level < least else text

    def condition(self, node: tree.Node, least: int = IF) -> str:
        return super().__call__(node, least)

    def name(self, name: str) -> str:
        if name not in self.names and name in self.labels:
            return self.words(name)
        if name == "inf" and name not in self.names:
            return r"\infty"
        # Two names, such as `theta1` and `theta_1`, never share a symbol.
        return _symbol(name) if self._uses[_symbol(name)] < 2 else f"\\texttt{{{escape(name)}}}"

    def words(self, words: str) -> str:
        text = f"\\text{{{escape(words)}}}"
        return text + r"\allowbreak " if words.endswith(" ") else text

    def bracket(self, text: str, left: str = "(", right: str = ")") -> str:
        left, right = (f"\\{end}" if end in "{}" else end for end in (left, right))
        if (r"\begin" in text or r"\frac" in text) and width(text) <= _UNBROKEN + _BRACKETS:
            return f"\\left{left}{text}\\right{right}"
        return f"\\bigl{left}{text}\\bigr{right}" if "(" in text else f"{left}{text}{right}"

    def commas(self, items: Iterable[str]) -> str:
        listed = list(items)
        return (r",\allowbreak " if width("".join(listed)) > _SHORT_LIST else ", ").join(listed)

    def entry(self, table: str, indices: Iterable[str]) -> str:
        return self.name(table) + self.bracket(self.commas(indices))

    def number(self, value: float) -> Printed:
        text, level = super().number(value)
        if math.isinf(value):
            return text.replace("inf", r"\infty"), level
        digits, _, power = text.partition("e")
        return (f"{digits} \\times 10^{{{int(power)}}}", PRODUCT) if power else (text, level)

    def sign(self, operator: str) -> str:
        return _SIGNS.get(operator, f" {operator} ")

    def printed(self, node: tree.Node) -> Printed:
        match node:
            case tree.Conditional() | tree.Match():
                cases = self._cases(node)
                widest = sum(max(map(width, column)) for column in zip(*cases, strict=True))
                if len(cases) <= _MOST_ROWS and widest <= _UNBROKEN:
                    rows = r" \\ ".join(f"{{{value}}} & {test}" for value, test in cases)
                    return f"\\begin{{cases}} {rows} \\end{{cases}}", IF
            case tree.Member(negated=True):
                return f"{self(node.operand, SUM)} \\notin {self(node.domain)}", COMPARE
            case tree.Call() if isinstance(node, tree.Law) or node.function.id not in self.names:
                return self._built_in(node.function.id, node.arguments)
            case tree.Over(function=tree.Name(id="sum" | "min" | "max" as kind)):
                below = self.words(node.variable.id)  # the rivals, or the players
                if node.domain:
                    below = self(node.variable) + self.member + self(node.domain)
                return f"\\{kind}_{{{below}}} {self(node.body, PRODUCT)}", IF
            case tree.Range():
                return f"\\{{{self(node.low)}, \\dots, {self(node.high)}\\}}", ATOM
            case tree.ListOf():
                return self._list(node), ATOM
        return super().printed(node)

    def _cases(self, node: tree.Node) -> list[tuple[str, str]]:
        if_ = r"\text{if } "
        otherwise = r"\text{otherwise}"
        if isinstance(node, tree.Conditional):
            return [(self(node.then), if_ + self.condition(node.condition)), *self._rest(node)]
        assert isinstance(node, tree.Match)
        return [
            (self(value), f"{if_}{self(node.subject)} = {self(key)}" if key else otherwise)
            for key, value in node.arms
        ]

    def _rest(self, node: tree.Conditional) -> list[tuple[str, str]]:
        if isinstance(node.otherwise, tree.Conditional):
            return self._cases(node.otherwise)
        return [(self(node.otherwise), r"\text{otherwise}")]

    def _built_in(self, name: str, arguments: Sequence[tree.Node]) -> Printed:
        inner = self.commas(map(self.condition if name == "ever" else self, arguments))
        if name == "sqrt" and width(inner) <= _UNBROKEN:
            return f"\\sqrt{{{inner}}}", ATOM
        if name in _FENCES:
            return self.bracket(inner, *_FENCES[name]), ATOM
        head = _FUNCTIONS.get(name, f"\\operatorname{{{escape(name)}}}")
        ends = "{}" if name in ("min", "max") else "()"
        inner = inner or _DEFAULTS.get(name, "")
        return (head + self.bracket(inner, *ends) if inner else head), ATOM

    def _list(self, node: tree.ListOf) -> str:
        rows = [list(map(self, row.items)) for row in node.items if isinstance(row, tree.ListOf)]
        flat = not any(r"\begin" in cell for row in rows for cell in row)
        if flat and len(rows) == len(node.items) and _fits_as_matrix(rows):
            body = r" \\ ".join(" & ".join(row) for row in rows)
            return f"\\begin{{pmatrix}} {body} \\end{{pmatrix}}"
        return self.bracket(self.commas(map(self, node.items)))

    def chain(self, operators: Sequence[str], operands: Sequence[tree.Node]) -> Printed:
        if LEVELS[operators[0]] == POWER:
            base = self(operands[0], ATOM)
            base = self.bracket(base) if base.endswith("'") else base
            return f"{base}^{{{self(operands[1])}}}", POWER
        if operators[-1] == "/" and "%" not in operators:
            head = tree.Chain(operands[0].span, tuple(operators[:-1]), tuple(operands[:-1]))
            above = self(head if operators[:-1] else operands[0])
            below = self(operands[-1])
            if max(width(above), width(below)) <= _UNBROKEN:
                return f"\\frac{{{above}}}{{{below}}}", SIGN
        return super().chain(operators, operands)


def _fits_as_matrix(rows: Sequence[Sequence[str]]) -> bool:
    if not (0 < len(rows) <= _MOST_ROWS and 0 < len(rows[0]) <= _MOST_COLUMNS):
        return False
    column = 2 + max(width(cell) for row in rows for cell in row)  # with the gap after it
    return len(rows[0]) * column <= _WIDEST_MATRIX


def width(math: str) -> int:
    """Estimate the characters that some mathematics takes on the page."""
    bare = re.sub(
        r"\\(?:mathit|text|mathbf|operatorname|allowbreak|bigl|bigr|left|right)", "", math
    )
    return len(re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"\\(?:begin|end)\{\w+\}|[{}_^]", "", bare)))


def _symbol(name: str) -> str:
    """Write `theta11` as θ₁₁, `sigma_r` as σᵣ, and a longer name as one word in italics."""
    found = re.fullmatch(r"([^\W\d_]+)(?:_?([0-9]+)|_([^\W_]+))?", name)
    stem, below = (found[1], found[2] or found[3]) if found else (name, None)
    if stem in _GREEK or (len(stem) == 1 and stem.isascii() and stem.isalpha()):
        letter = _GREEK.get(stem, stem)
        if not below:
            return letter
        subscript = below if below.isascii() and below.isdigit() else _word(below)
        return f"{letter}_{{{subscript}}}"
    return _word(name)


def _word(name: str) -> str:
    if name in _GREEK or (len(name) == 1 and name.isascii() and name.isalpha()):
        return _GREEK.get(name, name)
    return f"\\{'mathit' if name.isascii() else 'textit'}{{{escape(name)}}}"
