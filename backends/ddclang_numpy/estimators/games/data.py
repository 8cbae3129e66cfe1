"""What every estimator of a game starts from: the first step, the counts, and the equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddclang.estimation.games import GameSample, GameTask
from ddclang.estimation.maximum_likelihood import first_step
from ddclang.ir.check.translate import TooLarge
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.estimators.ccp.data import CcpData, second_step_entries
from ddclang_numpy.estimators.ccp.valuation import ChoicePolicy
from ddclang_numpy.estimators.games.methods import few_states
from ddclang_numpy.estimators.games.rows import ObservedPeriod, side_by_side
from ddclang_numpy.games.counted import CountedGame
from ddclang_numpy.games.equations import Equations, has_equations
from ddclang_numpy.games.equilibrium import game_of
from ddclang_numpy.games.game import Game, task_game

_MOST_HESSIAN = 1_000_000  # entries of one array; beyond this secant steps are quicker

# From a period's number and equations to its cells' values, and the states' if they are not those
# of the best choice.
Rule = Callable[[int, Equations], tuple[Numbers, Numbers | None]]


@dataclass(frozen=True, eq=False)
class Play:
    """Each period's equations, cells' values, choice, and states' values."""

    equations: list[Equations]
    values: list[Numbers]
    choices: list[Choice]
    state_values: list[Numbers]

    @property
    def policy(self) -> ChoicePolicy:
        """The values and the probabilities, by (period, node, alternative, state)."""
        return ChoicePolicy(
            np.array(self.values), np.array([choice.weights for choice in self.choices])
        )

    @cached_property
    def logs(self) -> Numbers:
        """The log probabilities by (period, alternative, state)."""
        return jets.concatenate([choice.log_probability[None] for choice in self.choices])


def _by_flag(game: Game, choice: Choice) -> Numbers:
    """Return the log probabilities given each outcome of `first`: (flag, alternative, state)."""
    if game.flags == 1:
        return choice.log_probability[None]
    return jets.log(jets.total(game.given_flag(jets.exp(choice.log_weights())), 1))


class GameCcpData(CcpData):
    """`problem` is one player's view, so the first stages of single agents serve games too.

    A cell is a set of alike markets and periods, and holds a choice for each player. With
    continuous states, each player's choice in each cell has an observed state of its own.
    """

    task: GameTask
    sample: GameSample

    def __init__(self, task: GameTask) -> None:
        program = task.problem.program
        self.game = _game_to_fit(task)
        self.task = task
        self.problem = self.game.problem
        self.sample = task.sample
        if not has_equations(self.game):
            raise program.payoff.span.error(
                "the values of the actions do not decide this game's choice probabilities",
                "let each shock add to the payoff, at a scale that rivals' actions do not change",
            )
        self.first_step = first_step(task)
        self.second_step = second_step_entries(task)
        self.counts = self.sample.counts
        self.shape = (len(self.counts), self.problem.alternative_count, self.problem.size)
        self._list_observed(self.sample.choices.period[:, None])
        self.periods: dict[int, ObservedPeriod] = {}  # of the `rows`
        self.row_cells = 0
        if self.sample.occasions:
            self._list_rows()
        cells = (self.counts.size + self.row_cells) * len(self.problem.nodes.weight)
        self.second_order = cells * len(task.free) ** 2 < _MOST_HESSIAN

    def _list_rows(self) -> None:
        choices = self.sample.choices
        theta = self.first_step.theta
        for t, occasions in self.sample.occasions.items():
            self.periods[t - 1] = ObservedPeriod(
                self.game, occasions, self.task.panel, theta, self.open_cells[t - 1]
            )
        self.rows = {k: period.rows for k, period in self.periods.items()}
        self.row_cells = choices.state.size * self.shape[1]
        counted = choices.alternative >= 0
        self.observed_row: Ints = np.flatnonzero(counted)  # among all the periods' rows
        self.observed_of_cell = (np.cumsum(counted) - 1).reshape(counted.shape)
        self.observed_period = choices.period[self.observed_row // self.game.count]
        self.observed_state = choices.state[counted]

    def exact_values(self, state: Variable) -> Floats:
        axis = self.problem.program.states.index(state)
        states = [rows.states for rows in self.rows.values()]
        return np.concatenate([s.known[s.variables[axis]] for s in states])[self.observed_row]

    @cached_property
    def observed_counts(self) -> Floats:
        if not self.rows:
            return super().observed_counts
        choices = self.sample.choices
        chosen = np.arange(self.shape[1])[:, None] == choices.alternative.ravel()[self.observed_row]
        return np.asarray(chosen * choices.cells.counts[self.observed_row // self.game.count])

    @cached_property
    def observed_allowed(self) -> Bools:
        if not self.rows:
            return super().observed_allowed
        allowed = [period.open_cells.any(axis=0) for period in self.periods.values()]
        return np.hstack(allowed)[:, self.observed_row]

    def interpolated(self, table: Numbers) -> Numbers:
        """Return a table at the rows' own values, by (alternative, observed state)."""
        parts = [p.rows.states.read(table[k], p.stencil)[None] for k, p in self.periods.items()]
        return side_by_side(parts)[0][:, self.observed_row]

    def logs_by_flag(
        self, play: Play, theta: Floats, free: Ints | None = None, order: int = 0
    ) -> Numbers:
        """Return `GameChoices.logs` for a play, with the rows in equilibrium."""
        if not self.rows:
            return jets.concatenate([_by_flag(self.game, choice)[None] for choice in play.choices])
        tables = []
        for k, period in self.periods.items():
            grid = play.equations[k], play.values[k], play.state_values[k]
            found = period.equilibrium(*grid, theta, free, order)
            tables.append(_by_flag(period.game, found.choice))
        return side_by_side(tables)

    def at_cells(self, array: Numbers) -> Numbers:
        """Return each cell's sum of the entries for its players' choices."""
        by_player = super().at_cells(array)
        counted = self.sample.choices.alternative >= 0
        counted = counted.reshape(*counted.shape, *[1] * (by_player.ndim - 2))
        return jets.total(jets.where(counted, by_player, 0.0), 1)

    def play(self, rule: Rule, theta: Floats, free: Ints | None = None, order: int = 0) -> Play:
        """Apply a rule to each period, from the last back."""
        program = self.problem.program
        found = []
        later = None
        for k in reversed(range(self.shape[0])):
            t = k + 1 if program.horizon else None
            bindings = self.game.bindings(theta, free, order, t)
            if program.terminal and t == program.horizon:
                later = self.problem.stage(bindings, t).terminal()
            equations = Equations(self.game, bindings, t, later)
            values, state_value = rule(k, equations)
            choice = equations.choice(values)
            later = choice.value if state_value is None else state_value
            found.append((equations, values, choice, later))
        return Play(*map(list, zip(*found[::-1], strict=True)))

    def play_of(self, values: Sequence[Numbers], theta: Floats) -> Play:
        """Return the play in which each period's cells have given values."""
        return self.play(lambda k, _: (values[k], None), theta)

    @cached_property
    def open_cells(self) -> Bools:
        """What can occur and be chosen, by (period, node, alternative, state)."""

        def offered(k: int, equations: Equations) -> tuple[Floats, None]:
            stage = equations.stage
            for fault in stage.faults(moves=equations.t is None or equations.later is not None):
                if error := stage.error(fault):
                    raise error
            tables.append(equations.open_cells)
            return np.zeros(equations.shape), None

        tables: list[Bools] = []
        self.play(offered, self.first_step.theta)
        return np.array(tables[::-1])

    def _find_allowed(self) -> Bools:
        return np.asarray(self.open_cells.any(axis=1))

    def require_one_policy(self) -> None:
        """Refuse a `first` on whose outcome a choice may rest, as frequencies mix the outcomes."""
        game = self.game
        choosing = [
            self.open_cells[:, game.node_flag == flag].any(axis=1).sum(axis=1) > 1
            for flag in range(game.flags)
        ]
        if (np.sum(choosing, axis=0) > 1).any():
            raise game.view.players.firsts[0][0].span.error(
                "a player has a choice whether or not it is `first`, and the data do not show "
                "which it was, so their frequencies do not give its policy",
                "use `nfxp`, `epl`, or `npl` with no `--steps`",
            )


def _game_to_fit(task: GameTask) -> Game:
    """Return the game in a form that has equations, less any constant that changes no choice.

    A large constant would round away the differences in value, and leave the objective too rough
    for a search.
    """
    program = task.problem.program
    if fault := few_states(task.problem.structure):  # the data's traits may have made it so
        raise TooLarge([fault])
    game = task_game(task)
    constant, rest = program.payoff.expr.as_coeff_Add()
    if constant != 0 and game.problem.structure.constant_discount:
        program = replace(program, payoff=replace(program.payoff, expr=rest))
        game = game_of(program, task.options.accuracy)
    return game if game.tabulated else CountedGame(program, task.options.accuracy)
