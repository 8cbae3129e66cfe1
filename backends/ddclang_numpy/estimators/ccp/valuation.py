"""The map Ψ(θ, P), and the pseudo-likelihood that it gives.

Hold the choice probabilities P of all later periods, and of any rivals. Each action then has a
value with no need to solve the model, and Ψ(θ, P) is the probability of each action for an agent
who answers those values. The model is solved where P = Ψ(θ, P).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.estimation.covariance import Scores
from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.support import Reliance


@dataclass(frozen=True, eq=False)
class ChoicePolicy:
    """Choice probabilities with values that give them, both by (period, …, alternative, state)."""

    values: Floats  # -inf where an alternative cannot be chosen
    probabilities: Floats


@dataclass(frozen=True, eq=False)
class FirstStageEffect:
    """How the data move some equations by way of what was estimated from them beforehand."""

    of_choice: Floats  # of one more choice, through P̂: (alternative, observed state, equation)
    of_frequencies: Scores = ()  # of each row, through the `empirical` frequencies
    reliance: Reliance | None = None  # if the error in P̂ moves the equations to first order

    def scores(self, data: CcpData) -> Scores:
        return [(data.sample.choices.cells, data.at_cells(self.of_choice)), *self.of_frequencies]


class PolicyValuation(ABC):
    """Ψ(θ, P) as a function of θ, with P held."""

    # Whether ∂Ψ/∂P is zero where P = Ψ(θ, P), so that an error in P moves Ψ only by its square.
    orthogonal = False

    def __init__(self, data: CcpData) -> None:
        self.data = data
        self.second_order = data.second_order  # whether `order` may be 2

    @abstractmethod
    def log_probabilities(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        """Return log Ψ by (alternative, observed state), as a jet in `free` if `order` > 0."""

    @abstractmethod
    def policy(self, theta: Floats) -> ChoicePolicy:
        """Return the P that is held."""

    @abstractmethod
    def response(self, theta: Floats) -> ChoicePolicy:
        """Return Ψ(θ, P) in every state."""

    @abstractmethod
    def holding(self, values: Floats) -> PolicyValuation:
        """Return the valuation with another P: that of a `ChoicePolicy` with these values."""

    @property
    def used(self) -> Bools:
        """The periods whose choices can be fitted."""
        return self.data.seen

    @property
    def linear(self) -> bool:
        """Whether the indices are known to be linear in the second step's entries."""
        return False

    def probabilities(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        """Return Ψ by (alternative, observed state)."""
        logs = self.log_probabilities(theta, free, order)
        possible = jets.value_of(logs) > -np.inf
        return jets.where(possible, jets.exp(jets.where(possible, logs, 0.0)), 0.0)

    def scores(self, theta: Floats, free: Ints) -> tuple[Floats, Floats]:
        """Return log Ψ, and ∂ log Ψ/∂θ by (alternative, observed state, entry of `free`)."""
        logs = self.log_probabilities(theta, free, 1 if len(free) else 0)
        value = jets.value_of(logs)
        return value, np.where((value > -np.inf)[..., None], gradient_of(logs, len(free)), 0.0)


class TwoStepValuation(PolicyValuation):
    """Ψ(θ, P̂), where P̂ is the first stage's."""

    @abstractmethod
    def first_stage_effect(
        self, first: FirstStage, theta: Floats, on_probability: Floats
    ) -> FirstStageEffect:
        """Return the effect on equations that depend on P̂ through Ψ.

        `on_probability` holds their slopes in Ψ, by (equation, alternative, observed state).
        """


class PseudoLikelihood:
    """Q(θ, P) = Σ_choices log Ψ(a | x; θ, P). In a game, each player's choice counts on its own.

    It is a `ChoiceLikelihood`.
    """

    def __init__(self, valuation: PolicyValuation) -> None:
        self.valuation = valuation
        self.second_order = valuation.second_order
        self.objective = Likelihood(valuation.data.sample, self, separate=False)

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        data = self.valuation.data
        choices = data.sample.choices
        logs = data.at_cells(self.valuation.log_probabilities(theta, free, order))
        used = self.valuation.used
        if not used[data.seen].all():
            logs = jets.where(used[choices.period], logs, 0.0)
        return Contributions([(choices.cells, logs)])

    def choice_logs(self, theta: Floats) -> Floats:
        """Return each cell's term."""
        return np.asarray(self(theta).parts[0][1])

    def choices_alone(self, theta: Floats) -> float:
        return self(theta).value

    def warnings(self, theta: Floats) -> list[Diagnostic]:
        return []


def pseudo_loglik_note(value: float | None) -> str:
    return f"The pseudo log-likelihood of the choices is {value:,.3f}. It gives no AIC or LR test."


class Tangent:
    """A function's first-order expansion in the entries `free`, from its jet at `anchor`."""

    def __init__(self, jet: Numbers, anchor: Floats, free: Ints) -> None:
        self.anchor = anchor
        self.free = free
        self.value = jets.value_of(jet)
        self.gradient = gradient_of(jet, len(free))

    def __call__(self, theta: Floats, order: int = 0) -> Numbers:
        value = self.value + self.gradient @ (theta - self.anchor)[self.free]
        return Jet(value, self.gradient, None, order) if order else value


def gradient_of(x: Numbers, size: int) -> Floats:
    """Return a jet's gradient in its `size` entries, or zeros for a plain array."""
    return np.asarray(x.full().grad) if isinstance(x, Jet) else np.zeros((*np.shape(x), size))
