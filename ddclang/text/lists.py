"""Lists that a user types as one piece of text."""

from __future__ import annotations

from collections.abc import Iterable

from ddclang.errors import OptionError


def split_commas(text: str) -> list[str]:
    """Split at the commas that are outside any brackets."""
    parts = [""]
    depth = 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


def pairs(items: Iterable[str], flag: str, example: str, sign: str = "=") -> dict[str, str]:
    """Return a flag's `name=value` items as a dictionary."""
    found: dict[str, str] = {}
    for item in items:
        name, _, value = (part.strip() for part in item.partition(sign))
        if not name or not value:
            raise OptionError(f"cannot read `{flag} {item}`: write it as `{flag} {example}`")
        if found.setdefault(name, value) != value:
            raise OptionError(f"`{flag}` gives `{name}` two values: keep one")
    return found
