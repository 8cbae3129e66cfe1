"""Whether a model is identified at its own values, asked before any data exist."""

from __future__ import annotations

from ddclang.data.panel import DataOptions
from ddclang.estimation.identification import identify
from ddclang.estimation.task import free_entries
from ddclang.kinds import ModelKind
from ddclang.options import PERIODS, FitOptions
from ddclang.registry import method_for

_ROWS = (25_000, 1_000_000)


def unidentified(model: ModelKind, options: FitOptions) -> list[str]:
    """Return a warning for each group of parameters that no panel could tell apart.

    The expectation of the scores' outer product is taken over a simulated panel. Its rank never
    exceeds the true one, and falls short only if the panel misses an event that tells parameters
    apart. So full rank settles the matter, and anything less is tried again on far more rows.
    """
    if refusal := method_for(model, "nfxp").refusal(model):
        message = f"identification is read from the likelihood, and {refusal.message}"
        raise refusal.span.error(message, refusal.hint)
    space = model.space
    if not len(free := free_entries(space, options.fix)):
        return []
    theta = space.inside(space.start, free)
    model, periods = model.set(space.unpack(theta)), model.program.horizon or PERIODS
    for rows in _ROWS:
        agents = max(
            1, min(rows, model.overrides.limits.max_cells) // (periods * model.rows_per_period)
        )
        panel = model.read(model.simulate(agents), DataOptions())
        outer, count = model.information(panel, options, free)
        found = identify(space, theta, free, outer, count, None)
        if not found.unidentified:
            return []
    return [warning for warning in found.warnings if "not identified" in warning]
