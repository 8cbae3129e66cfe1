"""The log-likelihood as a Pyomo expression, with one term for each distinct cell of the data."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ddclang.errors import DataError
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.likelihood.terms import Term
from ddclang.estimation.mixture.likelihood import Mixture
from ddclang.ir import nodes
from ddclang.numerics import jets
from ddclang_pyomo.algebra import NEVER, ZERO, Handles, minus, plus, times
from ddclang_pyomo.bellman import Bellman
from ddclang_pyomo.bridge.expressions import Expression
from ddclang_pyomo.choice import logsumexp
from ddclang_pyomo.formulas import Writer

_MOST_WRITTEN = 5000  # cells of one term; a continuous outcome has one for each row


def of_choices(sample: Sample, bellman: Bellman) -> Expression:
    """Return the log-likelihood of the choices, and of all else that depends on the shocks."""
    logs = bellman.algebra.take(_choice_logs(sample, bellman))
    return plus(*map(times, sample.choices.cells.counts.tolist(), logs))


def of_mixture(mixture: Mixture, bellman: Bellman) -> Expression:
    """Return Σ over the distinct histories of log Σ over types of P(history, type)."""
    complete = mixture.complete
    writer = bellman.writer
    algebra = bellman.algebra
    if mixture.prior.filtered:
        late = mixture.prior.cells.rows(mixture.prior.period > 1)
        raise DataError(
            f"`mpec` cannot work out the types of agents who are first seen after t = 1 "
            f"({mixture.panel.place(late)}). Use `--method nfxp`, `em` or `em-ccp`."
        )
    counts = mixture.counts[-1]
    writer.budget.spend(counts.nnz + counts.shape[0])
    needs = mixture.prior.needs.union(*(term.needs for term in complete.separate))
    at_start = mixture.without_choices(writer.parameters.bindings)
    if needs & writer.parameters.symbols:
        rest = writer.table("log_joint", needs, mixture.without_choices)
    else:
        rest = algebra.numbers(at_start)
    logs = algebra.take(_choice_logs(complete, bellman))
    weighed = list(map(times, counts.data.tolist(), (logs[k] for k in counts.indices.tolist())))
    chosen = algebra.hold(plus(*weighed[a:b]) for a, b in pairwise(counts.indptr.tolist()))
    joint = np.where(at_start == -np.inf, NEVER, algebra.add(rest, chosen.reshape(rest.shape)))
    each = algebra.take(algebra.map(logsumexp, *joint.T))
    return plus(*map(times, mixture.histories.counts.tolist(), each))


def _choice_logs(sample: Sample, bellman: Bellman) -> Handles:
    choices = sample.choices
    writer = bellman.writer
    algebra = bellman.algebra
    writer.budget.spend(len(choices.cells) * len(sample.problem.nodes.weight))
    shared = [np.where(c >= 0, _by_cell(term, writer)[:, c], ZERO) for term, c in choices.shared]

    def periods() -> Iterator[Handles]:
        for t in (np.unique(choices.period) + 1).tolist():
            part = choices.of_period(t)
            if sample.problem.program.continuous:
                joint = bellman.log_weights_at(t, choices.rows[t], choices.alternative[part])
            else:
                joint = bellman.log_weights(t, choices.alternative[part], choices.state[part])
            if shared:
                joint = algebra.add(joint, *(logs[:, part] for logs in shared))
            yield joint[0] if len(joint) == 1 else algebra.map(logsumexp, *joint)

    return np.concatenate(list(periods()))


def of_separate(term: Term, writer: Writer) -> Expression:
    """Return the log-likelihood of some moves or outcomes that need no value function."""
    counts = term.cells.counts
    algebra = writer.algebra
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
        logs = writer.write(term.log_density + nodes.Log(term.probability), term.scope)
    else:
        logs = writer.apply(nodes.Log, writer.mean(term.probability, term.integral))
        if term.survival != 1:
            going_on = writer.apply(nodes.Log, writer.mean(term.survival, term.integral))
            logs = algebra.map(minus, logs, going_on)
    return np.broadcast_to(logs, at_start.shape)
