"""Digests of the data behind each term of a likelihood, to tell whether two can be compared."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.estimation.likelihood.columns import ObservedColumn
from ddclang.estimation.likelihood.joint import Joint
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.likelihood.terms import Term, find_patterns
from ddclang.ir.program import COMBINATION
from ddclang.typing import Bools, Floats

_ROUNDING = 1e-12  # a log probability this near 0 is of a certain event
_DIGITS = 32  # of a digest


def term_digests(sample: Sample, theta: Floats) -> dict[str, str]:
    """Keys that start with `given` are the states that the choices are conditioned on.

    A move that is certain adds nothing to the likelihood, and is left out.
    """
    program = sample.problem.program
    panel = sample.panel
    columns = sample.columns
    places = hashlib.sha256()
    for array in (panel.agent, panel.period):
        places.update(array.astype("<i8").data)
    if panel.weights is not None and (panel.weights != 1).any():
        places.update(panel.weights.astype("<f8").data)

    def digest(rows: Bools, *shown: ObservedColumn) -> str:
        total = places.copy()
        total.update(np.packbits(rows).data)
        for column in shown:
            total.update(_values(column, rows).data)
        return total.hexdigest()[:_DIGITS]

    rows = sample.choices.cells.of_row >= 0
    actions = sorted((a for a in program.discrete_actions if not a.hidden), key=lambda a: a.name)
    digests = {"choices": digest(rows, *(columns[action.symbol] for action in actions))}
    for state in (*program.states, *(program.batch.values if program.batch else ())):
        if state.symbol in columns and state.name != COMBINATION:
            digests[f"given `{state.name}`"] = digest(rows, columns[state.symbol])
    bindings = sample.problem.space.bindings(theta)
    counted: list[Term | Joint] = [term for term in sample.terms if not _certain(term, bindings)]
    counted += sample.joints
    for part in dict.fromkeys(part for term in counted for part in term.parts):
        rows = np.logical_or.reduce([t.cells.of_row >= 0 for t in counted if part in t.parts])
        digests[part.what] = digest(rows, *filter(None, [columns.get(part.symbol)]))
    for part in sample.evidence.entangled:
        if part.variable and not part.variable.hidden:
            for _, rows in find_patterns([part], sample.problem, sample.evidence, columns, {})[0]:
                digests[part.what] = digest(rows, columns[part.symbol])
    return digests


@np.errstate(all="ignore")
def _certain(term: Term, bindings: dict[Any, Any]) -> bool:
    if not term.needs.isdisjoint(bindings):
        return False
    return bool((np.abs(term.log_likelihood(bindings, check=False)) < _ROUNDING).all())


def _values(column: ObservedColumn, rows: Bools) -> NDArray[Any]:
    """Return values that do not depend on the order in which a model lists them."""
    data = column.key[rows]
    domain = column.domain
    if domain is None or column.exact is not None:
        return np.asarray((data + 0.0).astype("<f8"))
    points = np.argsort(np.argsort(domain.labels)) if domain.labels else domain.values
    return np.asarray(points.astype("<f4")[data])
