"""The estimators of this backend, and the structure that each needs."""

from ddclang.likelihood import needs
from ddclang.methods import Method

NFXP = Method(
    "nfxp",
    "maximum likelihood, solving the model at each parameter value (Rust 1987)",
    "ddclang_numpy.nfxp:estimate",
    (needs.filterable, needs.smooth_choices, needs.joint_evidence),
    options=("solver",),
)
