"""The estimator of this backend, and the structure that it needs."""

from ddclang.likelihood import needs
from ddclang.methods import Method

MPEC = Method(
    "mpec",
    "maximum likelihood, with the Bellman equation as constraints (Su and Judd 2012)",
    "ddclang_pyomo.mpec:estimate",
    (needs.nothing_hidden, needs.smooth_choices, needs.computable_evidence),
)
