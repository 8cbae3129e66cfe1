"""Panels drawn from a panel, for the bootstrap: of agents, markets, clusters or halves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddclang.data.panel import Panel
from ddclang.errors import DataError
from ddclang.typing import Floats, Ints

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
    if panel.cluster is not None:
        return _resample_clusters(panel, panel.cluster, generator)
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
    if (each := copies(panel)) is None or panel.market is None or panel.cluster is not None:
        return resample(panel, generator)
    each = each[:: panel.lineups.shape[1]]
    total = each.sum()
    drawn = generator.multinomial(round(total), each / total) * total / round(total)
    return replace(panel, weights=drawn[panel.market])


def halves(panel: Panel) -> str | None:
    """Say what a game's subsamples are halves of, or None if weights or clusters prevent it."""
    if panel.weights is not None or panel.cluster is not None:
        return None
    return "markets" if panel.agents >= _FEWEST_MARKETS * panel.lineups.shape[1] else "periods"


def subsample(panel: Panel, generator: np.random.Generator) -> Panel:
    """Draw half of a game's data. Estimates vary over halves as they would over new samples."""
    assert panel.market is not None
    entries = panel.lineups
    count = panel.lineups.shape[1]
    if halves(panel) is None:
        return resample_games(panel, generator)
    if halves(panel) == "periods":  # the last market's number tells how many players there are
        kept = np.append(generator.permutation(len(entries) - 1)[: len(entries) // 2], -1)
        return panel.take(np.sort(entries[kept], axis=None))
    markets = np.sort(generator.permutation(panel.agents // count)[: panel.agents // count // 2])
    chosen = panel.take_agents((markets[:, None] * count + np.arange(count)).ravel())
    return replace(chosen, market=chosen.agent // count)


def _resample_markets(panel: Panel, market: Ints, generator: np.random.Generator) -> Panel:
    """A market that is drawn twice becomes two."""
    chosen, draw = _draw_groups(panel, market, generator)
    return replace(chosen, market=draw)


def _resample_clusters(panel: Panel, cluster: Ints, generator: np.random.Generator) -> Panel:
    """A cluster that is drawn twice becomes two, and so does each of its markets."""
    chosen, draw = _draw_groups(panel, cluster, generator)
    market = chosen.market
    if market is not None:
        market = np.unique(draw * (int(market.max()) + 1) + market, return_inverse=True)[1]
    return replace(chosen, cluster=draw, market=market)


def _draw_groups(panel: Panel, group: Ints, generator: np.random.Generator) -> tuple[Panel, Ints]:
    """Draw whole groups of agents. Return their panel, and the draw that each entry came from."""
    home = np.zeros(panel.agents, dtype=np.intp)
    home[panel.agent] = np.unique(group, return_inverse=True)[1]
    members = np.split(np.argsort(home, kind="stable"), np.cumsum(np.bincount(home))[:-1])
    drawn = [members[k] for k in generator.integers(len(members), size=len(members))]
    chosen = panel.take_agents(np.concatenate(drawn))
    renumbered = np.repeat(np.arange(len(drawn)), list(map(len, drawn)))
    return chosen, renumbered[chosen.agent]


def require_agents(panel: Panel) -> None:
    if panel.cluster is not None and panel.clusters < 2:
        raise DataError(
            f"the bootstrap draws clusters, and {panel.source} has only one. Check `--cluster`."
        )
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
