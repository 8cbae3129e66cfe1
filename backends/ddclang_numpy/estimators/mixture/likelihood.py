"""The mixture likelihood, with the model solved at each parameter value."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.mixture.complete import Complete
from ddclang.estimation.mixture.likelihood import Mixture
from ddclang.estimation.mixture.prior import Prior
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.dp.transition import push
from ddclang_numpy.estimators.nfxp.likelihood import SolvedLikelihood
from ddclang_numpy.estimators.nfxp.logit import visible_likelihood
from ddclang_numpy.simulation.distributions import unstarted
from ddclang_numpy.simulation.prior import prior


def mixture_likelihood(sample: Sample, solver: str = "newton") -> Mixture:
    return mixture_of(sample, partial(visible_likelihood, solver=solver))


def mixture_of(sample: Sample, visible: Callable[[Sample], SolvedLikelihood]) -> Mixture:
    """`visible` makes the likelihood of the choices in the complete data."""
    complete = Complete(sample)
    problem = sample.problem
    choices = visible(complete)

    def cohort(last: int, theta: Floats, free: Ints | None, order: int) -> Iterator[Numbers]:
        """Yield the distribution over states in periods 2 to `last`, of those who start in 1."""
        solved = Solved(problem, theta, choices.solve(theta))
        earlier = {t: choice for t, choice in choices.choices(theta, free, order) if t < last}
        bindings = problem.space.bindings(theta, free, order)
        mass = prior(solved, problem.program.states, bindings, earlier[1])
        solved.require_from(value_of(mass) > 0)
        for t in range(1, last):
            choice = earlier.pop(t)
            weights = jets.where(choice.weights > 0, jets.exp(choice.log_weights()), 0.0)
            mass = push(choice.stage.on_points, weights * mass)
            yield mass

    first = Prior(sample, cohort)
    if first.filtered and unstarted(problem.program):
        choices.second_order = False  # a long-run distribution has only first derivatives
    return Mixture(complete, choices, first)
