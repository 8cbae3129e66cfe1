"""The order of events in a period, which limits what each statement may use."""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum

from ddclang.errors import ModelError, SourceFault, Span
from ddclang.syntax.tree import Statement


class Time(IntEnum):
    CONSTANT = 0
    PARAMETER = 1
    STATE = 2
    SHOCK = 3
    ACTION = 4
    NOISE = 5
    MOVE = 6
    STATISTIC = 7


_KNOWN_AT = {
    "param": (Time.PARAMETER, "the parameter", "A parameter changes as the model is estimated"),
    "state": (Time.STATE, "the state", "A state changes from period to period"),
    "trait": (Time.STATE, "the trait", "A trait differs between agents"),
    "time": (Time.STATE, "the period", "It is not fixed"),
    "shock": (Time.SHOCK, "the shock", "Shocks are drawn after the period's states are set"),
    "first": (Time.SHOCK, "the draw", "It is made after the period's states are set"),
    "player": (Time.STATE, "the trait", "It differs between players"),
    "action": (Time.ACTION, "the action", "Actions are picked after the shocks are seen"),
    "inclusive": (Time.STATE, "the inclusive value", "It changes from period to period"),
    "product": (Time.ACTION, "the choice", "It is picked with the actions"),
    "attribute": (Time.ACTION, "the attribute", "It belongs to the product that is bought"),
    "noise": (Time.NOISE, "the noise", "Noise is drawn after the choice"),
    "observe": (Time.NOISE, "the outcome", "It is drawn after the choice"),
    "move": (Time.MOVE, "the move", "States move at the end of the period"),
    "summary": (Time.STATISTIC, "the summary", "It looks beyond one agent's current period"),
}
_FIXES = {
    "param": "use a `const`, or name the expression with `let`",
    "noise": "make it a `shock` if the agent sees it before choosing",
    "move": "draw the change as a `noise`, and use that",
    "summary": "use it in a `stat`",
}


def check_timing(
    uses: Mapping[str, Span], declared: Mapping[str, Statement], latest: Time, what: str
) -> None:
    """Refuse each name that is not yet known at `latest`. `what` names the part that uses it."""
    errors = []
    for name, span in uses.items():
        if name in declared:
            kind = declared[name].keyword
        else:
            special = {"t": "time", "player": "player", "product": "product", "first(…)": "first"}
            kind = special.get(name, "move" if name.startswith("next(") else "summary")
        if kind in _KNOWN_AT and _KNOWN_AT[kind][0] > latest:
            _, noun, reason = _KNOWN_AT[kind]
            direct = span.text in (name, name.removesuffix("(…)")) or f"next({span.text})" == name
            through = "" if direct else f" (here through `{span.text[:40]}`)"
            fix = _FIXES["param"] if latest == Time.CONSTANT else _FIXES.get(kind, "remove it here")
            if what == "a domain" and kind != "param":
                fix = "give the domain fixed ends, and narrow it with a `require`"
            message = f"{what} cannot use {noun} `{name}`{through}"
            errors.append(SourceFault(span, message, f"{reason}: {fix}"))
    if errors:
        raise ModelError(errors)
