"""The ways in which people write names, numbers and missing values, in data and in tables."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.typing import Bools, Floats

MISSING = frozenset(
    ["", ".", "-", "–", "—", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none"]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]  # Stata's further missing values
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_CURRENCIES = "$€£¥₹"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?(e[-+]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}


def trim(text: str) -> str:
    """Remove outer spaces and the characters that nobody can see."""
    if text.isascii():
        return text.strip().strip("\x1a")
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def fold(text: str) -> str:
    """Return the form in which names and labels are compared."""
    return unicodedata.normalize("NFKC", trim(text)).casefold()


def is_missing(texts: Iterable[str]) -> Bools:
    return np.fromiter((text.lower() in MISSING for text in texts), dtype=bool)


def _without_currency(texts: NDArray[Any]) -> NDArray[Any]:
    """Remove the sign before or after amounts of money, if they are all in one currency."""
    joined = "".join(texts)
    signs = [re.escape(sign) for sign in _CURRENCIES if sign in joined]
    if len(signs) != 1:
        return texts
    sign = re.compile(rf"^([-+−]?){signs[0]}\s*|\s*{signs[0]}$")
    return np.array([sign.sub(r"\1", text) for text in texts], dtype=object)


def read_number(text: str, mark: str = ".") -> float:
    """Return the number written with this decimal mark, or NaN if the text is not one."""
    plain = fold(text).replace("−", "-")
    if not _NUMBER[mark].fullmatch(plain):
        return np.nan
    try:
        return float(re.sub(rf"[^-+e\d{mark}]", "", plain).replace(",", "."))
    except ValueError:
        return np.nan


def read_numbers(texts: NDArray[Any], mark: str | None, doubt_points: bool) -> tuple[Floats, Bools]:
    """Return each text's number or NaN, and which texts could mean two different numbers.

    With no `mark`, texts such as 0,5 show how 1,234 is meant. A point is taken to be the decimal
    mark, unless there are decimal commas or `doubt_points` is set.
    """
    import pandas as pd

    texts = _without_currency(texts)
    numbers = np.full(len(texts), np.nan)
    if mark != ",":
        plain = np.isfinite(pd.to_numeric(texts, errors="coerce").astype(float))
        numbers[plain] = texts[plain].astype(float)  # `to_numeric` can be off in the last digit
    doubtful = np.zeros(len(texts), dtype=bool)
    unread = np.flatnonzero(np.isnan(numbers))
    numbers[unread] = [read_number(text, mark or ".") for text in texts[unread]]
    if mark or not (doubt_points or any("," in text for text in texts[unread])):
        return numbers, doubtful

    marked = np.flatnonzero([("," in text or "." in text) for text in texts])
    by_point = numbers[marked]
    by_comma = np.array([read_number(text, ",") for text in texts[marked]])
    points = np.any(np.isnan(by_comma) & ~np.isnan(by_point))
    commas = np.any(np.isnan(by_point) & ~np.isnan(by_comma))
    numbers[marked] = np.where(
        np.isnan(by_point) | (commas & ~np.isnan(by_comma)), by_comma, by_point
    )
    if points == commas:
        doubtful[marked] = [bool(_EITHER_WAY.fullmatch(text)) for text in texts[marked]]
    return numbers, doubtful
