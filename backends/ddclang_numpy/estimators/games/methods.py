"""The forms that the estimators take for games, and the structure that they need."""

from __future__ import annotations

import math

from ddclang.errors import SourceFault
from ddclang.estimation import needs
from ddclang.ir import multisets
from ddclang.ir.game import cell_count, levels, state_count, why_apart
from ddclang.ir.structure.structure import Structure
from ddclang.kinds import Kind
from ddclang.registry import Method
from ddclang_numpy.estimators.ccp.needs import discrete_actions

MOST_CELLS = 20_000  # in one period, for a Jacobian that is assembled and factorized


def by_values(structure: Structure) -> SourceFault | None:
    """Shocks under which the actions' values give the choice probabilities by a formula."""
    if swept := structure.shocks.swept:
        message = f"in a game it needs a formula for the choice under the shock `{swept.name}`"
        return SourceFault(swept.span, message, "add it to the payoff, or give it a finite domain")
    return None


def few_states(structure: Structure) -> SourceFault | None:
    program = structure.program
    assert program.players is not None
    counted = not why_apart(program)
    count = program.players.count
    states = state_count(program, counted) * (1 if program.players.symmetric else count)
    cells = cell_count(program, counted)
    cells *= math.prod(draw.domain.size or 1 for draw in structure.outer_draws)
    moves = states * multisets.count(levels(program), count - 1) if counted else 0
    if cells <= MOST_CELLS and moves <= program.limits.max_cells:
        return None
    message = f"the game's {states:,} states, with its actions and shocks, are too many for it"
    hint = "use fewer players or levels"
    if batch := program.batch:
        combinations = batch.variable.domain.size
        message = f"for the data's {combinations:,} combinations of traits, {message}"
        hint = "use fewer markets or points, or give the traits grids and add `--off-grid nearest`"
        return SourceFault(batch.variable.span, message, hint)
    if not counted:
        hint += ", or `symmetric` players"
    return SourceFault(program.players.variable.span, message, hint)


_NEEDS = (discrete_actions, needs.smooth_choices, needs.seen_evidence, by_values, few_states)
_FIRST_STAGE = ("first_stage", "degree", "bandwidth")
_HERE = "ddclang_numpy.estimators.games"

NFXP = Method(
    "nfxp",
    "maximum likelihood, following an equilibrium by Newton's method",
    f"{_HERE}.likelihood:nfxp",
    _NEEDS,
    options=_FIRST_STAGE,
    kinds=(Kind.GAME,),
    unrounded=True,
)
EPL = Method(
    "epl",
    "efficient pseudo-likelihood for games, by Newton steps on the values (Dearing and Blevins)",
    f"{_HERE}.likelihood:epl",
    _NEEDS,
    options=(*_FIRST_STAGE, "steps"),
    kinds=(Kind.GAME,),
    unrounded=True,
)
CCP = Method(
    "ccp",
    "pseudo-likelihood, with beliefs and values from estimated choice probabilities",
    f"{_HERE}.pseudo:ccp",
    _NEEDS,
    errors=("opg", "robust", "cluster"),
    options=_FIRST_STAGE,
    kinds=(Kind.GAME,),
    unrounded=True,
)
NPL = Method(
    "npl",
    "pseudo-likelihood, updating the choice probabilities (Aguirregabiria and Mira 2007)",
    f"{_HERE}.pseudo:npl",
    _NEEDS,
    errors=("opg", "robust", "cluster"),
    options=(*_FIRST_STAGE, "steps"),
    kinds=(Kind.GAME,),
    unrounded=True,
)
MIN_DISTANCE = Method(
    "min-distance",
    "weighted least squares on the equilibrium conditions (Pesendorfer and Schmidt-Dengler 2008)",
    f"{_HERE}.distance:min_distance",
    _NEEDS,
    errors=("robust", "cluster"),
    options=(*_FIRST_STAGE, "weighting"),
    kinds=(Kind.GAME,),
    unrounded=True,
)
GMM = Method(
    "gmm",
    "two-step GMM on the players' residuals and instruments, with Hansen's test",
    f"{_HERE}.gmm:gmm",
    _NEEDS,
    errors=("robust", "cluster"),
    options=(*_FIRST_STAGE, "instruments"),
    kinds=(Kind.GAME,),
    unrounded=True,
)
POB = Method(
    "pob",
    "least squares for games, with values from frequencies (Pakes, Ostrovsky and Berry 2007)",
    f"{_HERE}.distance:pob",
    _NEEDS,
    errors=("robust", "cluster"),
    options=_FIRST_STAGE,
    kinds=(Kind.GAME,),
    unrounded=True,
)
