"""The log-likelihood as a Pyomo expression, with one term for each distinct cell of the data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ddclang.ir import nodes
from ddclang.likelihood.sample import Sample
from ddclang.likelihood.terms import Term
from ddclang.problem import jets
from ddclang_pyomo.algebra import ZERO, Handles, minus, plus, times
from ddclang_pyomo.bellman import Bellman
from ddclang_pyomo.bridge.expressions import Expression
from ddclang_pyomo.choice import logsumexp
from ddclang_pyomo.formulas import Writer

_MOST_WRITTEN = 5000  # cells of one term; a continuous outcome has one for each row


def of_choices(sample: Sample, bellman: Bellman) -> Expression:
    """Return the log-likelihood of the choices, and of all else that depends on the shocks."""
    choices, writer, algebra = sample.choices, bellman.writer, bellman.algebra
    writer.budget.spend(len(choices.cells) * len(sample.problem.nodes.weight))
    shared = [np.where(c >= 0, _by_cell(term, writer)[:, c], ZERO) for term, c in choices.shared]

    def periods() -> Iterator[Handles]:
        for t in (np.unique(choices.period) + 1).tolist():
            part = choices.of_period(t)
            joint = bellman.log_weights(t, choices.alternative[part], choices.state[part])
            if shared:
                joint = algebra.add(joint, *(logs[:, part] for logs in shared))
            yield joint[0] if len(joint) == 1 else algebra.map(logsumexp, *joint)

    logs = algebra.take(np.concatenate(list(periods())))
    return plus(*map(times, choices.cells.counts.tolist(), logs))


def of_separate(term: Term, writer: Writer) -> Expression:
    """Return the log-likelihood of some moves or outcomes that need no value function."""
    counts, algebra = term.cells.counts, writer.algebra
    if not term.needs & writer.parameters.symbols:
        return float(counts @ term.log_likelihood(writer.parameters.bindings))
    if len(counts) <= _MOST_WRITTEN and _has_formula(term):
        return plus(*map(times, counts.tolist(), algebra.take(_by_cell(term, writer))))
    total = writer.table(
        "loglik", term.needs, lambda at: jets.total(term.log_likelihood(at, check=False) * counts)
    )
    return algebra.take(total)[0]


def _has_formula(term: Term) -> bool:
    finite = all(draw.domain.finite for draw in term.draws)
    return not term.draws or (finite and term.log_density == 0)


def _by_cell(term: Term, writer: Writer) -> Handles:
    """Return `term.log_likelihood`, as expressions."""
    algebra = writer.algebra
    at_start = term.log_likelihood(writer.parameters.bindings)
    writer.budget.spend(at_start.size)
    if not term.needs & writer.parameters.symbols:
        return algebra.numbers(at_start)
    if not _has_formula(term):
        return writer.table("loglik", term.needs, lambda at: term.log_likelihood(at, check=False))
    if not term.draws:
        logs = writer.write(term.log_density + nodes.Log(term.chance), term.scope)
    else:
        logs = writer.apply(nodes.Log, writer.mean(term.chance, term.integral))
        if term.survival != 1:
            going_on = writer.apply(nodes.Log, writer.mean(term.survival, term.integral))
            logs = algebra.map(minus, logs, going_on)
    return np.broadcast_to(logs, at_start.shape)
