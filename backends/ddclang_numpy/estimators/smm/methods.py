"""The method of moments, and the structure that it needs."""

from dataclasses import replace

from ddclang.kinds import Kind
from ddclang.registry import Method
from ddclang_numpy.estimators.smm import needs

_HERE = "ddclang_numpy.estimators.smm"
_OPTIONS = ("draws", "moments", "weighting", "sample_agents", "sample_periods")

_FOR_AGENTS = Method(
    "smm",
    "the simulated method of moments, on the model's statistics (McFadden 1989)",
    f"{_HERE}.smm:estimate",
    (needs.statistics,),
    errors=("cluster",),
    options=("solver", *_OPTIONS),
    unless_fixed=(needs.enough_moments,),
    tables=True,
)
SMM = (
    replace(_FOR_AGENTS, unrounded=True),
    replace(_FOR_AGENTS, run=f"{_HERE}.games:estimate", kinds=(Kind.GAME,), options=_OPTIONS),
    replace(
        _FOR_AGENTS,
        run=f"{_HERE}.storable:estimate",
        needs=(needs.households, needs.statistics),
        kinds=(Kind.STORABLE, Kind.SHARES),  # its `needs` tell the other what stands in the way
        hidden_actions=True,
    ),
)
