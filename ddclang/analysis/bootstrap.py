"""Standard errors from panels of agents, or of whole markets, drawn with replacement."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ddclang.analysis.fit_once import Found, as_run, attempt, fit_once
from ddclang.analysis.runner import Runner, stream
from ddclang.data.panel import Panel
from ddclang.data.product_data import OCCASION
from ddclang.errors import DataError
from ddclang.options import FitOptions
from ddclang.registry import Method
from ddclang.results.result import plain
from ddclang.results.run import Run, reasons
from ddclang.runtime import clock
from ddclang.typing import Floats, Ints

if TYPE_CHECKING:
    from ddclang.model import Model

_STREAM = 1
_FEWEST_MARKETS = 10  # to subsample markets, and not their periods


def copies(panel: Panel) -> Floats | None:
    """Return how many agents each stands for, if weights are constant within agents."""
    if panel.weights is None:
        return None
    each = np.zeros(panel.agents)
    each[panel.agent] = panel.weights
    return each if (panel.weights == each[panel.agent]).all() else None


def resample(panel: Panel, generator: np.random.Generator) -> Panel:
    """Draw as many agents as the panel stands for. Weights that vary repeat one agent's rows."""
    if panel.market is not None:
        return _resample_markets(panel, panel.market, generator)
    if (each := copies(panel)) is None:
        return panel.take_agents(np.sort(generator.integers(panel.agents, size=panel.agents)))
    total = each.sum()
    drawn = generator.multinomial(round(total), each / total) * total / round(total)
    chosen = panel.take_agents(np.flatnonzero(drawn))
    return replace(chosen, weights=drawn[drawn > 0][chosen.agent])


def resample_games(panel: Panel, generator: np.random.Generator) -> Panel:
    """Draw markets. In a game a weight that never changes counts markets, not players."""
    if (each := copies(panel)) is None or panel.market is None:
        return resample(panel, generator)
    each = each[:: panel.lineups.shape[1]]
    total = each.sum()
    drawn = generator.multinomial(round(total), each / total) * total / round(total)
    return replace(panel, weights=drawn[panel.market])


def _halves(panel: Panel) -> str | None:
    """Say what a game's subsamples are halves of, or None if weights stand in the way."""
    if panel.weights is not None:
        return None
    return "markets" if panel.agents >= _FEWEST_MARKETS * panel.lineups.shape[1] else "periods"


def subsample(panel: Panel, generator: np.random.Generator) -> Panel:
    """Draw half of a game's data. Estimates vary over halves as they would over new samples."""
    assert panel.market is not None
    entries = panel.lineups
    count = panel.lineups.shape[1]
    if _halves(panel) is None:
        return resample_games(panel, generator)
    if _halves(panel) == "periods":  # the last market's number tells how many players there are
        kept = np.append(generator.permutation(len(entries) - 1)[: len(entries) // 2], -1)
        return panel.take(np.sort(entries[kept], axis=None))
    markets = np.sort(generator.permutation(panel.agents // count)[: panel.agents // count // 2])
    chosen = panel.take_agents((markets[:, None] * count + np.arange(count)).ravel())
    return replace(chosen, market=chosen.agent // count)


def _resample_markets(panel: Panel, market: Ints, generator: np.random.Generator) -> Panel:
    """A market that is drawn twice becomes two."""
    home = np.zeros(panel.agents, dtype=np.intp)
    home[panel.agent] = np.unique(market, return_inverse=True)[1]
    members = np.split(np.argsort(home, kind="stable"), np.cumsum(np.bincount(home))[:-1])
    drawn = [members[k] for k in generator.integers(len(members), size=len(members))]
    chosen = panel.take_agents(np.concatenate(drawn))
    renumbered = np.repeat(np.arange(len(drawn)), list(map(len, drawn)))
    return replace(chosen, market=renumbered[chosen.agent])


@dataclass(frozen=True)
class _Replication:
    model: Model
    panel: Panel
    method: Method
    options: FitOptions
    like: Floats

    def __call__(self, number: int) -> dict[str, Any]:
        generator = stream(self.options.seed, _STREAM, number)
        draw = resample_games if self.model._program.players else resample
        panel = (subsample if self.method.subsamples else draw)(self.panel, generator)
        options = replace(self.options, seed=int(generator.integers(2**32)))
        return attempt(lambda: fit_once(self.model, panel, self.method, options, self.like))


def require_agents(panel: Panel) -> None:
    if panel.market is not None:
        if np.ptp(panel.market) == 0:
            raise DataError(
                "the bootstrap draws whole markets, whose agents share its states, and "
                f"{panel.source} has only one. Check the markets' column, or use another `--se`."
            )
        return
    each = copies(panel)
    if (panel.agents if each is None else min(round(each.sum()), np.count_nonzero(each))) < 2:
        raise DataError(
            f"the bootstrap draws agents, and {panel.source} has fewer than two. Check `--id` and "
            "that `--weights` are frequencies, or use another `--se`."
        )


def bootstrap(model: Model, found: Found, method: Method, reps: int, runner: Runner) -> Found:
    """Return the fit with the covariance of `reps` replications, each started at its estimates."""
    task = found.task
    estimate = found.estimate
    began = clock.now()
    if not estimate.optimum.converged:
        warnings = (*estimate.warnings, "the fit did not converge, so it was not bootstrapped")
        return replace(
            found, estimate=replace(estimate, covariance=None, se="none", warnings=warnings)
        )
    start = model.set(task.problem.space.unpack(estimate.optimum.theta))
    job = _Replication(start, task.panel, method, task.options, estimate.optimum.theta)
    decided = ~np.isnan(found.run().point)
    runs = [as_run(result) for result in runner.map(job, reps, f"bootstrap-{method.name}")]
    runs = [
        Run([*run.warnings, "an estimate is not finite"][0].partition(":")[0])
        if run.converged and np.isnan(run.point[decided]).any()
        else run
        for run in runs
    ]
    draws = np.array([run.point[task.free] for run in runs if run.converged])
    covariance = np.full((len(task.free),) * 2, np.nan)
    if len(draws) > 1:
        centred = draws - draws.mean(axis=0)
        covariance = centred.T @ centred / (len(draws) - 1)
    # The bootstrap is no better than a formula for an entry that is undecided, or on its bound.
    none = (~decided | task.problem.space.on_bound(estimate.optimum.theta))[task.free]
    covariance[none], covariance[:, none] = np.nan, np.nan
    warnings = estimate.warnings
    if failed := reps - len(draws):
        warnings += (
            f"{failed:,} of {reps:,} bootstrap replications failed and were left out, so the "
            f"standard errors may be too small: {reasons(runs)}",
        )
    if task.panel.shelf and OCCASION in task.panel.codes:
        warnings += (
            "the bootstrap draws households and keeps the products' attributes, so it leaves out "
            "the error in the beliefs about those. `--se cluster` includes it",
        )
    note = f"The bootstrap used {len(draws):,} replications."
    notes = [n for n in estimate.details.get("notes", ()) if not n.startswith("Standard errors")]
    over = "agents" if task.panel.market is None else "markets"
    if method.subsamples and _halves(task.panel):
        over = f"halves of the {_halves(task.panel)}"
    details = {
        **estimate.details,
        "bootstrap": plain({"reps": reps, "failed": failed, "over": over}),
        "notes": [*notes, note],
    }
    estimate = replace(
        estimate, covariance=covariance, se="bootstrap", warnings=warnings, details=details
    )
    return replace(found, estimate=estimate, seconds=found.seconds + clock.now() - began)
