"""What the core asks of the NumPy backend about a game."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

from ddclang.errors import OptionError
from ddclang.ir.program import Program
from ddclang.options import Search
from ddclang_numpy.games.equilibrium import Equilibrium, game_of, solve_game
from ddclang_numpy.games.panels import market_columns
from ddclang_numpy.games.played import Played
from ddclang_numpy.games.search import equilibria


def search(
    program: Program,
    accuracy: int,
    wanted: Search,
    solver: str | None = None,
    max_iterations: int | None = None,
) -> tuple[Equilibrium, list[Equilibrium]]:
    """Return the equilibrium that is `wanted`, and all that a search found, if there was one."""
    first = solve_game(game_of(program, accuracy), None, solver, max_iterations)
    found = equilibria(first, wanted.tries) if wanted.tries else []
    if (wanted.equilibrium or 0) > len(found):
        raise OptionError(
            f"there is no equilibrium {wanted.equilibrium}: {wanted.tries} starts found "
            f"{len(found)}. Choose one of those, or raise `--starts`"
        )
    return found[(wanted.equilibrium or 1) - 1] if found else first, found


def simulate(
    program: Program,
    accuracy: int,
    wanted: Search,
    markets: int,
    periods: int,
    seed: Any,
    latent: bool,
) -> dict[str, NDArray[Any]]:
    played = Played.of(search(program, accuracy, wanted)[0])
    played.require_converged()
    return market_columns(played, markets, periods, seed, latent)
