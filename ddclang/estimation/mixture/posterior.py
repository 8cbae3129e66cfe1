"""What each agent's history says of its hidden traits, from the posterior of the joint types."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.estimation.likelihood.columns import Columns
from ddclang.estimation.mixture.labels import hidden_traits
from ddclang.problem.calculus import JetScope
from ddclang.problem.problem import Problem
from ddclang.typing import Floats

_TOLERABLE = 0.5  # at which estimates in logits with a random intercept moved by about a tenth


def too_few_nodes(problem: Problem, posterior: Floats) -> Iterator[Diagnostic]:
    """Warn of each coefficient that agents' histories pin down to between two of its nodes.

    A rule errs on a bell that is r of its spacings wide by about exp(-2π² r²), by Poisson's
    summation formula. The estimates then move, in standard errors, as that times √agents does.
    """
    traits = [trait for trait in problem.program.hidden if trait.role == "trait"]
    known = posterior[~np.isnan(posterior[:, 0])]
    by_trait = known.reshape(len(known), *(trait.domain.size for trait in traits))
    for coefficient in problem.program.coefficients:
        own = 1 + traits.index(coefficient.variable)
        mass = by_trait.sum(axis=tuple(k for k in range(1, by_trait.ndim) if k != own))
        node = np.arange(mass.shape[1])
        width_squared = mass @ node**2 - (mass @ node) ** 2
        if np.exp(-2 * np.pi**2 * width_squared).mean() * np.sqrt(len(mass)) > _TOLERABLE:
            name = coefficient.variable.name
            yield Diagnostic(
                "few-nodes",
                f"the agents' histories pin `{name}` down more finely than its {len(node)} nodes "
                "can tell, so the estimates may be off by much of a standard error. Fit again with "
                f"`--accuracy {3 * problem.node_budget.accuracy}`",
                [name],
            )


def posterior_columns(
    problem: Problem, panel: Panel, theta: Floats, posterior: Floats
) -> dict[str, Floats]:
    """Return the probability of each type, and each random coefficient's mean and spread.

    `posterior` is by (agent, joint value of all the hidden traits). For a coefficient x,

        mean = Σ_k P(k | history) x_k,        sd² = Σ_k P(k | history) (x_k - mean)².
    """
    program = problem.program
    types = hidden_traits(problem)
    values = [[f"{t.name}={t.domain.value_at(k)}" for k in range(t.domain.size)] for t in types]
    names = [", ".join(each) for each in product(*values)]
    by_type = posterior.reshape(len(posterior), len(names), -1).sum(axis=2)
    found = dict(zip(names, by_type.T, strict=True)) if types else {}

    columns = Columns(program, panel)
    a_row = np.zeros(panel.agents, dtype=np.intp)
    a_row[panel.agent] = np.arange(len(panel))
    known = {
        trait.symbol: columns[trait.symbol].at(a_row)[:, None] for trait in program.observed_traits
    }
    hidden = [trait for trait in program.hidden if trait.role == "trait"]
    places = np.indices([trait.domain.size for trait in hidden]).reshape(len(hidden), -1)
    known |= {t.symbol: t.domain.values[own] for t, own in zip(hidden, places, strict=True)}
    scope = JetScope({**known, **problem.space.bindings(theta)})
    for coefficient in program.coefficients:
        x = scope(coefficient.value)
        mean = (posterior * x).sum(axis=1)
        variance = (posterior * (x - mean[:, None]) ** 2).sum(axis=1)
        found[f"{coefficient.variable.name}_mean"] = mean
        found[f"{coefficient.variable.name}_sd"] = np.sqrt(variance)
    return found
