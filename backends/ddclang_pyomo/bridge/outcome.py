"""How a solve ended, in plain words."""

from __future__ import annotations

from dataclasses import dataclass, field

from ddclang_pyomo.bridge.operations import Floats

SOLVED = 0
NEARLY = 1
INFEASIBLE = 2
STALLED = 3
ITERATION_LIMIT = -1
UNDEFINED = -13

_RESTART = "Try other starting values, or rescale the variables to be near 1."
_STATUSES = {  # by IPOPT's return code
    SOLVED: ("found a local optimum", ""),
    NEARLY: (
        "came near an optimum but could not reach the tolerance",
        "Rescale the variables to be near 1, or accept a larger tolerance.",
    ),
    INFEASIBLE: (
        "found no point that satisfies the constraints",
        "Check that the constraints and bounds can all hold, or try other starting values.",
    ),
    STALLED: ("stalled, with steps too small to make progress", _RESTART),
    4: (
        "saw the variables grow without limit",
        "Check that the objective has an optimum, or bound the variables.",
    ),
    5: ("was interrupted", "Solve again to continue from the last point."),
    6: ("found a feasible point but did not show it to be optimal", _RESTART),
    ITERATION_LIMIT: (
        "reached the iteration limit",
        "Allow more iterations, or try other starting values.",
    ),
    -2: ("could not get back to a point that satisfies the constraints", _RESTART),
    -3: ("could not compute a step", "Check that no constraint repeats others. " + _RESTART),
    -4: ("reached the limit on processor time", "Allow more time."),
    -5: ("reached the time limit", "Allow more time."),
    -10: (
        "found more equality constraints than free variables",
        "Remove constraints that repeat others, or free some variables.",
    ),
    -11: ("found the problem ill-defined", "Check the bounds of the variables and constraints."),
    -12: ("could not use one of its options", "Solve with `verbose=True` to see which."),
    UNDEFINED: (
        "met a value or derivative that is not finite",
        "Start where every expression is defined, and bound the variables to stay there.",
    ),
    -102: ("ran out of memory", "Make the model smaller or sparser."),
}


@dataclass(frozen=True)
class Outcome:
    """The end of a solve. Every figure is for the point that the model's variables now hold.

    `multipliers` follow the active constraints in the model's order, and make
    `objective + multipliers @ constraints` stationary, whether minimizing or maximizing.
    """

    converged: bool
    code: int  # IPOPT's return code
    status: str
    remedy: str  # empty if converged
    iterations: int
    objective: float
    violation: float  # the largest, over the constraints, unscaled
    multipliers: Floats = field(repr=False, compare=False)

    @property
    def message(self) -> str:
        """The status and the remedy."""
        return f"{self.status} {self.remedy}".strip()


def describe(code: int, feasible: bool, culprit: str) -> tuple[str, str]:
    """Return the status and the remedy. `culprit` is a sentence on the worst component, if any."""
    status, remedy = _STATUSES.get(
        code, (f"failed with code {code}", "Solve with `verbose=True` to see its log.")
    )
    if code == SOLVED and not feasible:
        status = "stopped at a point that violates the constraints"
        remedy = _RESTART
    return f"IPOPT {status}. {culprit}".strip(), remedy
