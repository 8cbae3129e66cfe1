"""The nested fixed point estimator (Rust 1987).

    max over θ of Σ_rows log P(a | x; θ) + log F(x' | x, a; θ)

P comes from the values that solve V = T V, which are found anew at each θ.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ddclang.estimation.batch_parts import is_large_batch
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.maximum_likelihood import ChoiceLikelihood, Likelihood, maximum_likelihood
from ddclang.estimation.needs import filterable, hidden_types
from ddclang.estimation.task import Estimate, Task
from ddclang.numerics.maximize import Optimum, maximize
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.nfxp.batch import in_parts
from ddclang_numpy.estimators.nfxp.likelihood import SolvedLikelihood
from ddclang_numpy.estimators.nfxp.logit import visible_likelihood

_AMONG_KINKS = 0.01  # standard errors: a mean over Sobol points has a small kink at each


def estimate(task: Task) -> Estimate:
    close = _AMONG_KINKS if task.problem.structure.sampled else 0.0

    def search(objective: Likelihood, start: Floats, free: Ints, limit: int | None) -> Optimum:
        objective.require_finite(start := objective.finite_near(start, free))
        return maximize(objective, task.problem.space, start, free, limit, close=close)

    return maximum_likelihood(task, choice_likelihood(task.sample, task.options.solver), search)


def choice_likelihood(
    sample: Sample, solver: str = "newton", whole: bool = False
) -> ChoiceLikelihood:
    """Return the quickest likelihood that fits the model and the data."""
    build = partial(_with_hidden, solver=solver)
    if is_large_batch(sample) and not whole:
        return in_parts(sample, solver, build)
    return build(sample, partial(visible_likelihood, solver=solver))


def _with_hidden(
    sample: Sample, visible: Callable[[Sample], SolvedLikelihood], solver: str
) -> ChoiceLikelihood:
    """`visible` makes the likelihood of a sample that shows every state."""
    structure = sample.problem.structure
    if not structure.program.hidden:
        return visible(sample)
    from ddclang.estimation.mixture.complete import breaks
    from ddclang_numpy.estimators.hidden.filter import FilterLikelihood
    from ddclang_numpy.estimators.mixture.likelihood import mixture_of

    if hidden_types(structure) or (breaks(sample).any() and not filterable(structure)):
        return FilterLikelihood(sample, solver)
    return mixture_of(sample, visible)
