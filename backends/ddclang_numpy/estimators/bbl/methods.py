"""The method, and the structure that it needs."""

from ddclang.kinds import Kind
from ddclang.registry import Method
from ddclang_numpy.estimators.bbl.plan import linear_values, shocks_invert

BBL = Method(
    "bbl",
    "least gains from perturbed policies, by forward simulation (Bajari, Benkard and Levin 2007)",
    "ddclang_numpy.estimators.bbl.estimate:estimate",
    (shocks_invert,),
    errors=(),
    options=("draws",),
    unless_fixed=(linear_values,),
    kinds=(Kind.GAME,),
    never_solves=True,
    subsamples=20,
)
