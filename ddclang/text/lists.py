"""Lists that a user types as one piece of text."""

from __future__ import annotations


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
