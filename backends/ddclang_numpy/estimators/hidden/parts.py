"""A step's parts, sorted by the role that each plays in the likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import sympy

from ddclang.estimation.likelihood.evidence import Evidence, Shown
from ddclang.ir import nodes
from ddclang.ir.nodes import ONE, Expr
from ddclang.ir.program import Move
from ddclang.ir.structure.structure import landing, linked
from ddclang_numpy.estimators.hidden.frame import Sight


class Parts:
    """All parts update the beliefs, and those that count are fitted.

    A part that needs an empty cell does not count, nor does one that `whole` finds separate. Going
    on does not count either, since nothing tells an exit by chance from the end of the data.
    `carried` parts share noise with the `moves` of what stays unknown, or with going on.
    """

    def __init__(self, sight: Sight, whole: Evidence) -> None:
        evidence = sight.evidence
        pattern = sight.pattern
        self.moves = [
            _pinned(m, evidence) for m in sight.program.moves if m.state in sight.unknown_next
        ]
        reached = {move.symbol for move in self.moves}
        unknown = {v.symbol for v in (*sight.unknown, *sight.undecided)} | reached
        empty = unknown - evidence.latent
        fitted = {part.variable for part in whole.entangled} if pattern.in_data else set()

        def counts(parts: Sequence[Shown]) -> bool:
            own = [part for part in parts if part.variable]
            complete = (p.variable in fitted and empty.isdisjoint(evidence.needs(p)) for p in own)
            return bool(own) and all(complete)

        self.counted: list[list[Shown]] = []
        self.others: list[list[Shown]] = []
        self.carried: list[Shown] = []
        shown = [p for p in evidence.shown if pattern.moves_on or p.kind in ("noise", "observe")]
        rounded = {move.symbol: landing(move) for move in shocked_moves(evidence)}
        shown = [replace(p, probability=rounded.get(p.symbol, p.probability)) for p in shown]
        random = {draw.symbol for draw in evidence.hidden} | reached
        for group in linked((part, evidence.needs(part) & random) for part in shown):
            needs = frozenset().union(*map(evidence.needs, group))
            parts = [p for p in group if p.kind != "move" or p.variable not in sight.unknown_next]
            if len(parts) < len(group) or any(part.kind == "survival" for part in group):
                self.carried += parts
            elif needs & (unknown | sight.chosen):
                (self.counted if counts(parts) else self.others).append(parts)
        self.choice_counts = pattern.in_data and empty.isdisjoint(sight.place)
        self.carried_count = counts(self.carried)
        self.stops = [part for part in self.carried if part.kind == "survival"]

    @property
    def weight(self) -> Expr:
        """The likelihood of the carried parts, given the noise."""
        return sympy.Mul(
            ONE, *(part.probability * nodes.Exp(part.log_density) for part in self.carried)
        )


def shocked_moves(evidence: Evidence) -> list[Move]:
    """Return the moves of continuous states that a continuous shock alone decides.

    The filter sums over a shock's nodes, so it counts each by its nearest point.
    """
    exact = {p.symbol for p in evidence.shown if p.equation is not None and p.own is None}
    return [move for move in evidence.program.moves if move.symbol in exact]


def _pinned(move: Move, evidence: Evidence) -> Move:
    if move.draw:
        return replace(move, draw=move.draw.replacing(evidence.pins))
    assert move.expr is not None
    return replace(move, expr=move.expr.xreplace(evidence.pins))
