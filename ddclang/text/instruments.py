"""Instruments as the user writes them: products of columns, each perhaps lagged or raised."""

from __future__ import annotations

import re
from dataclasses import dataclass

from ddclang.errors import OptionError

_NAME = r"[^()*^,\s](?:[^()*^,]*[^()*^,\s])?"
_FACTOR = re.compile(
    rf"(?:(?:lag|prev)\(\s*(?P<lagged>{_NAME})\s*(?:,\s*(?P<lag>[0-9]{{1,3}})\s*)?\)"
    rf"|(?P<name>{_NAME}))(?:\s*\^\s*(?P<power>[1-9]))?"
)


@dataclass(frozen=True)
class Factor:
    name: str
    lag: int  # in periods
    power: int


def parse_instrument(text: str) -> tuple[Factor, ...]:
    """Return the factors of an instrument such as `x^2 * lag(z, 2)`. The constant, 1, has none."""
    factors = []
    for part in (part.strip() for part in text.split("*")):
        if not (found := _FACTOR.fullmatch(part)):
            raise OptionError(
                f"cannot read the instrument `{text}`: write a column's name, a power as in `x^2`, "
                "a lag as in `lag(x)` or `lag(x, 2)`, or a product of these"
            )
        if part != "1":
            lag = int(found["lag"] or 1) if found["lagged"] else 0
            factors.append(Factor(found["lagged"] or found["name"], lag, int(found["power"] or 1)))
    return tuple(factors)
