"""The generalized method of moments (Hansen 1982), for choices, shares and simulated moments.

With moments g(θ) and a weighting matrix W, the estimate minimizes J(θ) = g(θ)ᵀ W g(θ). A first step
takes a W that needs no estimate. The second takes W = Var(g)⁻¹ at the first step's estimate. That
is efficient, and makes J at the minimum χ² with as many degrees of freedom as spare moments.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

from ddclang.numerics.maximize import Optimum
from ddclang.typing import Floats

Weights = TypeVar("Weights")  # W, in whatever form suits the moments: most often its square root


class MomentConditions(Protocol[Weights]):
    """What two-step GMM asks of a set of moments."""

    def first_step(self) -> tuple[Optimum, Weights]:
        """Minimize J from the starting values, with weights that need no estimate."""

    def efficient_weights(self, first: Optimum, weights: Weights) -> Weights | None:
        """Return Var(g)⁻¹ at the first step's estimate, or None if there is no second step."""

    def second_step(self, start: Floats, weights: Weights) -> tuple[Optimum, Weights]:
        """Minimize J with these weights. They come back changed if the moments in use did."""


@dataclass(frozen=True, eq=False)
class GmmFit(Generic[Weights]):
    optimum: Optimum  # of the last step that was taken, with the iterations of both
    weights: Weights  # likewise
    first: Optimum
    efficient: bool  # whether there was a second step


def two_step_gmm(conditions: MomentConditions[Weights]) -> GmmFit[Weights]:
    first, first_weights = conditions.first_step()
    weights = conditions.efficient_weights(first, first_weights)
    if weights is None:
        return GmmFit(first, first_weights, first, efficient=False)
    second, weights = conditions.second_step(first.theta, weights)
    iterations = first.iterations + second.iterations
    notes = tuple(dict.fromkeys([*first.notes, *second.notes]))
    return GmmFit(replace(second, iterations=iterations, notes=notes), weights, first, True)


@dataclass(frozen=True)
class HansenTest:
    """J at the efficient estimate is χ², with a degree of freedom for each spare moment."""

    statistic: float
    moments: int
    fitted: int  # the directions of the parameters that the moments decide

    @property
    def degrees_of_freedom(self) -> int:
        return self.moments - self.fitted

    @property
    def p_value(self) -> float | None:
        """None if no moment is left to test."""
        from scipy.special import chdtrc

        spare = self.degrees_of_freedom
        return float(chdtrc(spare, self.statistic)) if spare > 0 else None

    @property
    def sentence(self) -> str:
        if self.p_value is None:
            return (
                f"The {self.moments} moments just identify the parameters, so none is left to test."
            )
        return (
            f"Hansen's test of the {self.moments} moments: J = {self.statistic:.3f} on "
            f"{self.degrees_of_freedom} degrees of freedom, p = {self.p_value:.3f}."
        )

    def to_dict(self) -> dict[str, Any]:
        """`df` repeats `degrees_of_freedom`: programs rely on each."""
        return {
            "statistic": self.statistic,
            "degrees_of_freedom": self.degrees_of_freedom,
            "df": self.degrees_of_freedom,
            "p_value": self.p_value,
        }
