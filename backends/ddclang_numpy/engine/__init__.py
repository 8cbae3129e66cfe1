"""What the core asks of the NumPy backend: a module for each kind of model, loaded on first use.

Each meets a protocol of `ddclang.engines`, which mypy checks here.
"""

from __future__ import annotations

from typing import Any

from ddclang.engines import AgentEngine, GameEngine, ReachableEngine, SharesEngine, StorableEngine


def agent_engine() -> AgentEngine:
    import ddclang_numpy.engine.agent as agent

    return agent


def reachable_engine() -> ReachableEngine:
    import ddclang_numpy.engine.reachable as reachable

    return reachable


def game_engine() -> GameEngine[Any]:
    import ddclang_numpy.engine.games as games

    return games


def storable_engine() -> StorableEngine:
    import ddclang_numpy.engine.storable as storable

    return storable


def shares_engine() -> SharesEngine:
    import ddclang_numpy.engine.shares as shares

    return shares
