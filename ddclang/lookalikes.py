"""Characters that come with text pasted from a paper, and what the language writes for them."""

from __future__ import annotations

import unicodedata

# Unicode's compatibility forms cover the rest: ligatures, wide forms and mathematical alphabets.
_SIGNS = {
    "~": "∼˜∽⁓〜",
    "-": "−–—‐‑‒―",
    "*": "×·⋅∙•∗⁎✕",
    "/": "÷∕⁄",
    "^": "ˆ",
    "^2": "²",
    "^3": "³",
    "<=": "≤⩽≦",
    ">=": "≥⩾≧",
    "!=": "≠",
    "==": "≡",
    "=": "≔",
    ":": "∶",
    "..": "…‥",
    '"': "“”„″",
    "'": "‘’′",
    "in": "∈∊",
    "not in": "∉",
    "and": "∧",
    "or": "∨",
    "not": "¬",
    "inf": "∞",
}
_CYRILLIC = dict(zip("асеіјорѕхуАВСЕНКМОРТХ", "aceijopsxyABCEHKMOPTX", strict=True))
_PLAIN = {**_CYRILLIC, **{sign: plain for plain, signs in _SIGNS.items() for sign in signs}}


def plain_form(text: str) -> str:
    return "".join(_PLAIN.get(each) or unicodedata.normalize("NFKC", each) for each in text)


def retyping(text: str) -> str:
    """Return a hint on the first look-alike in a text. Its code tells it from the plain one."""
    for character in text:
        if (plain := plain_form(character)) != character:
            return f"write a plain `{plain}` in place of `{character}` (U+{ord(character):04X})"
    return ""
