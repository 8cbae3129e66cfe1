"""Any text as LaTeX that prints it, under pdfLaTeX and with no package."""

from __future__ import annotations

import re
import unicodedata

_SMALL = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_CAPITAL = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_OTHER = (
    "ϵ:epsilon ϕ:phi ϑ:vartheta ϱ:varrho ϖ:varpi µ:mu ℓ:ell ≤:leq ≥:geq ≠:neq ≈:approx ×:times "
    "±:pm ∞:infty →:to ←:leftarrow ∈:in ∂:partial ·:cdot ∑:sum ′:prime •:bullet"
)

# Characters that math mode has, each with its command there.
SYMBOLS = {
    **{
        chr(ord(first) + k): f"\\{name}" if len(name) > 1 else f"\\mathrm{{{name}}}"
        for first, names in (("α", _SMALL), ("Α", _CAPITAL))
        for k, name in enumerate(names.split())
        if name != "-"
    },
    **{pair[0]: f"\\{pair[2:]}" for pair in _OTHER.split()},
    **{"−": "-", "<": "<", ">": ">", "|": "|", "°": r"^\circ"},
}
_TEXT = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*"},  # or they would be read as the options of a `\\`
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{'"': r"\texttt{\char34}", "`": r"\`{}", "–": "--", "—": "---", "…": r"\dots{}"},
    **{"‘": "{`}", "’": "'", "“": "{``}", "”": "''", "£": r"\pounds{}", "€": r"\texteuro{}"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}"},
    **{"æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "§": r"\S{}"},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_MATH_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030c",
        ("grave", "acute", "hat", "tilde", "bar", "breve", "dot", "ddot", "mathring", "check"),
        strict=True,
    )
)


def escape(text: str) -> str:
    """A character that the standard fonts lack, such as a Chinese one, shows as its code point."""
    letters = re.findall(r"(?s).[\u0300-\u036f]{0,3}", unicodedata.normalize("NFC", text))
    escaped = "".join(map(_character, letters))
    return escaped if "--" not in text else escaped.replace("--", "-{}-").replace("--", "-{}-")


def _character(c: str) -> str:
    """Take one character, with any accents that follow it."""
    if c in _TEXT:
        return _TEXT[c]
    if c in SYMBOLS:
        return f"\\ensuremath{{{SYMBOLS[c]}}}"
    if c.isspace() or not c.isprintable():
        return " "
    if c.isascii():
        return c
    base, *marks = list(unicodedata.normalize("NFD", c))
    if marks and base in SYMBOLS and all(mark in _MATH_ACCENTS for mark in marks):
        opening = "".join(f"\\{_MATH_ACCENTS[mark]}{{" for mark in reversed(marks))
        return f"\\ensuremath{{{opening}{SYMBOLS[base]}{'}' * len(marks)}}}"
    if marks and base.isascii() and base.isalpha() and all(mark in _ACCENTS for mark in marks):
        result = base
        for mark in marks:
            result = f"\\{_ACCENTS[mark]}{{{result}}}"
        return result
    if len(c) > 1:
        return "".join(map(_character, c))
    if not marks and (simple := unicodedata.normalize("NFKC", c)) != c:
        shift = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}
        kind = unicodedata.decomposition(c).partition(" ")[0]
        return f"{shift.get(kind, '')}{{{escape(simple)}}}"
    return f"{{[}}U+{ord(c):04X}{{]}}"
