"""The parser's complaints, put in the user's terms."""

from __future__ import annotations

import re

from ddclang.errors import SourceFault, Span, did_you_mean, listing
from ddclang.lookalikes import plain_form, retyping
from ddclang.syntax.split import KEYWORDS

RESERVED = (
    *("if", "then", "else", "and", "or", "not", "in"),
    *("match", "over", "where", "by", "next"),
)
_FORMS = {
    "model": 'model name "title"',
    "const": "const beta = 0.95",
    "param": "param sigma = 1 in (0, inf)",
    "state": "state x in 0..9",
    "trait": "trait kind in {low, high}",
    "hidden": "hidden trait kind in {low, high}",
    "market": "market state size in 1..5",
    "shock": "shock eps[decision] ~ gumbel()",
    "noise": "noise z ~ bernoulli(0.5)",
    "action": "action decision in {keep, replace}",
    "static": "static p in (0, inf) maximizes profit",
    "let": "let cost(x) = 2 * x",
    "payoff": "payoff = …",
    "terminal": "terminal = …",
    "require": "require x > 0",
    "discount": "discount 0.95",
    "present": "present bias 0.7 sophisticated` or `present bias 0.7 naive",
    "horizon": "horizon 20",
    "stop": "stop when renew == 0",
    "next": "next x = …` or `next x ~ markov(P)",
    "initial": "initial x = 0",
    "observe": "observe y ~ normal(mu, sigma)",
    "stat": "stat share = mean(x > 0) by t",
    "scenario": "scenario name { p = 1, c = 2 }",
    "players": "players 5",
    "products": "products 10` or `products {a, b, c}",
    "attribute": "attribute price` or `attribute price ~ normal(2, 0.1)",
    "inclusive": "inclusive offer in grid(9) when buy == 1",
}
_SPELLINGS = {
    "**": "write a power as `a ^ b`",
    "&&": "write `and`",
    "&": "write `and`",
    "||": "write `or`",
    "|": "write `or`",
    "!": "write `not`",
    "//": "a comment starts with `#`; for whole division write `floor(a / b)`",
    ";": "a statement ends with its line: remove the `;`",
    '"': 'close the text with `"` on the same line',
    "elif": "write `else if`",
}
_WORD = re.compile(r"\*\*|&&|\|\||//|[<>=!]=|\.\.|[0-9][\w.]*|\w+|\S")


def explain(statement: Span, offset: int | None, expected: set[str], whole: bool) -> SourceFault:
    """Describe a failure at `offset` of a statement, or at its end if `offset` is None.

    `expected` holds the terminals that could have come next. `whole` is false for an expression.
    """
    text = statement.text
    first = _WORD.match(text)
    keyword = first[0] if first and whole else ""
    form = f"the form is `{_FORMS[keyword]}`" if keyword in _FORMS else ""
    if offset is None:
        end = Span(statement.source, statement.end, statement.end + 1)
        what = "statement" if whole else "expression"
        hint = _missing(expected) or form or "complete it"
        if "NUMBER" in expected and whole:
            hint = "a value must follow. If it is on the next line, indent that line"
        return SourceFault(end, f"the {what} ends too soon", hint)
    if offset > 0 and text[offset - 1 : offset + 1] in ("**", "//"):
        offset -= 1
    found = _WORD.match(text, offset)
    word = found[0] if found else text[offset]
    span = Span(statement.source, statement.start + offset, statement.start + offset + len(word))
    shown = f"`{word[:40]}`" if word.isprintable() else f"the character U+{ord(word[0]):04X}"
    if whole and offset == 0:
        if re.match(r"\w+\s*(\([^)]*\))?\s*=(?!=)", text):
            hint = "to name a value, start with `const`, `param` or `let`"
        elif word.isidentifier() and word not in RESERVED:
            hint = f"a statement starts with one of {listing(KEYWORDS, 30)}"
        else:
            hint = _spelling(word) or "to continue the line above, indent this one"
        return SourceFault(
            span, f"{shown} does not start a statement", did_you_mean(word, KEYWORDS, hint)
        )
    if word in RESERVED and "NAME" in expected and "NUMBER" not in expected:
        return SourceFault(span, f"{shown} is a reserved word", "choose another name")
    starts_line = not text[:offset].rpartition("\n")[2].strip()
    if starts_line and word in KEYWORDS:
        hint = "an indented line continues the statement above: remove the indent"
    else:
        hint = _advice(word, expected, text[:offset]) or form or _missing(expected)
    if keyword == "present" and ("_BIAS" in expected or "NAIVE" in expected) and not starts_line:
        hint = _spelling(word) or form
    return SourceFault(span, f"{shown} is not expected here", hint or "remove it")


def _spelling(word: str) -> str:
    """Return how the language writes a word of another language, or a pasted sign."""
    if word in _SPELLINGS:
        return _SPELLINGS[word]
    plain = plain_form(word)
    if plain in _SPELLINGS and plain != '"':
        return _SPELLINGS[plain]
    is_name = plain.isidentifier() and word.isidentifier() and plain not in RESERVED
    return retyping(word) if plain.isascii() and not is_name else ""


def _advice(word: str, expected: set[str], before: str) -> str:
    after_value = "TIMES" in expected
    if spelling := _spelling(word):
        return spelling
    if word == "=" and re.search(r"\w\([^()]*\b[^\W\d]\w*\s*$", before):
        return "arguments have no names, and go in order. To compare, write `==`"
    if word == "=" and before.strip() in ("discount", "horizon", "players", "products", "require"):
        return "remove it"
    if word == "[" and before.rstrip().endswith(("then", "else")):
        return "put the `if` inside each entry, or pick a row of a table: `P[x]`"
    if word == "=" and "COMPARE" in expected:
        return "to compare, write `==`"
    if word == "if" and "NUMBER" in expected:
        return "put the `if … then … else …` in brackets"
    if word == "[" and "NUMBER" in expected:
        return "a list is a whole value or a whole argument, never an operand"
    if word == "[" and before.endswith("]"):
        return "put all the indices in one bracket: `c[x, y]`"
    if (
        word in ("<", "<=", ">", ">=", "==", "!=")
        and "_AND" in expected
        and "COMPARE" not in expected
    ):
        return "comparisons do not chain: write `a < b and b < c`"
    if missing := _missing(expected):
        return missing
    if not (word[0].isalnum() or word[0] in "_()[]{}<>=~,:.+-*/%^!'"):
        return "remove it"
    if word in ")]}":
        return "check that the brackets match, and that no value is missing before it"
    if after_value and word not in RESERVED and (word[0].isalnum() or word == "("):
        between = "an operator such as `*`" + (", or a comma," if "COMMA" in expected else "")
        return f"put {between} before it"
    return "a value is missing before it" if "NUMBER" in expected else ""


def _missing(expected: set[str]) -> str:
    if "_THEN" in expected or ("_ELSE" in expected and "NUMBER" not in expected):
        return "the form is `if condition then a else b`"
    return "each entry of a `match` is `value: result`" if "COLON" in expected else ""
