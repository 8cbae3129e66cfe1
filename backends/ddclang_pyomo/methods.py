"""The estimator of this backend, and the structure that it needs."""

from dataclasses import replace

from ddclang.estimation.needs import computable_evidence, smooth_choices
from ddclang.kinds import Kind
from ddclang.registry import Method
from ddclang_pyomo.needs import discrete_actions, ipopt, logit_or_probit, no_jumps, plain_game
from ddclang_pyomo.size import few_cells, types_or_small_filter

# What it takes to write the program, which `build` and `show --pyomo` do with no IPOPT.
MPEC_PROGRAM = (
    Method(
        "mpec",
        "maximum likelihood, with the Bellman equation as constraints (Su and Judd 2012)",
        "ddclang_pyomo.mpec:estimate",
        (
            types_or_small_filter,
            discrete_actions,
            smooth_choices,
            logit_or_probit,
            computable_evidence,
            no_jumps,
            few_cells,
        ),
        unrounded=True,
    ),
    Method(
        "mpec",
        "maximum likelihood, with the equilibrium conditions as constraints",
        "ddclang_pyomo.games:estimate",
        (plain_game,),
        kinds=(Kind.GAME,),
        unrounded=True,
    ),
)
MPEC = tuple(replace(method, needs=(*method.needs, ipopt)) for method in MPEC_PROGRAM)
