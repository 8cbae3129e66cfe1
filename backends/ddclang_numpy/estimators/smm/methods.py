"""The method of moments, and the structure that it needs."""

from ddclang.registry import Method
from ddclang_numpy.estimators.smm import needs

SMM = Method(
    "smm",
    "the simulated method of moments, on the model's statistics (McFadden 1989)",
    "ddclang_numpy.estimators.smm.smm:estimate",
    (needs.statistics,),
    errors=("cluster",),
    options=("solver", "draws", "moments", "weighting", "sample_agents", "sample_periods"),
    unless_fixed=(needs.enough_moments,),
    tables=True,
)
