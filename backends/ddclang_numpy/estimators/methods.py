"""The estimators of this backend, and the structure that each needs."""

from ddclang.estimation import needs
from ddclang.registry import Method
from ddclang_numpy.estimators.games import methods as games
from ddclang_numpy.estimators.storable import methods as products

NFXP = (
    Method(
        "nfxp",
        "maximum likelihood, solving the model at each parameter value (Rust 1987)",
        "ddclang_numpy.estimators.nfxp.estimate:estimate",
        (needs.mixture_or_filter, needs.smooth_choices, needs.joint_evidence),
        options=("solver",),
        hidden_actions=True,
        unrounded=True,
    ),
    games.NFXP,
    products.NFXP,
)
EM = Method(
    "em",
    "maximum likelihood with hidden types, by the EM algorithm, accelerated",
    "ddclang_numpy.estimators.mixture.em:estimate",
    (needs.something_hidden, needs.hidden_types, needs.smooth_choices, needs.joint_evidence),
    options=("solver",),
    unrounded=True,
)

SML = Method(
    "sml",
    "simulated maximum likelihood, on smoothed paths of the hidden states (Pakes 1986)",
    "ddclang_numpy.estimators.hidden.sml:estimate",
    (needs.simulable, needs.filterable, needs.smooth_choices),
    options=("solver", "draws", "bandwidth"),
    unrounded=True,
)
