"""The lines that a hidden trait with no `initial` implies: its shares are a parameter."""

from __future__ import annotations

from collections.abc import Sequence

from ddclang.errors import Source
from ddclang.limits import Limits
from ddclang.syntax import parse_statements, tree


def implied_shares(statements: Sequence[tree.Statement], limits: Limits) -> list[tree.Statement]:
    started = {s.name.id for s in statements if s.name and s.keyword == "initial"}
    declared = {s.name.id for s in statements if s.name and s.keyword in ("param", "const")}
    implied: list[tree.Statement] = []
    for trait in statements:
        if (
            trait.keyword != "trait"
            or trait.flags != {"hidden"}
            or not (trait.name and trait.domain)
        ):
            continue
        if (name := trait.name.id) in started:
            continue
        lines = [f"initial {name} ~ categorical({name}_shares)"]
        if f"{name}_shares" not in declared:
            equal = f"1 / sum(1 over {name} in {trait.domain.span.text})"
            lines.insert(0, f"param {name}_shares[{name}] = {equal} simplex")
        implied += parse_statements(Source(f"the shares of {name}", "\n".join(lines)), limits)[0]
    return implied
