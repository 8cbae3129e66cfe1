"""What a method for games is given.

A `GameTask` is a `Task`, so `first_step`, `maximum_likelihood` and `conclude` serve games too.
The last turns an optimum and a `ChoiceLikelihood` into an `Estimate`. `GameChoices` makes such a
likelihood out of a table of choice probabilities.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, counted, listing
from ddclang.estimation.clusters import cluster_of_each
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.estimation.likelihood.choices import Choices
from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.likelihood.impossible import skip_note
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.task import Task
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Program
from ddclang.ir.reductions.market_state import lineup, seated_name, unseen_evidence
from ddclang.ir.reductions.view import View
from ddclang.ir.structure.structure import Structure
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.integrate import QuadratureBudget
from ddclang.problem.problem import Problem
from ddclang.problem.space import ParameterSpace
from ddclang.typing import Bools, Floats, Ints


class GameForm(Protocol):
    """A game as the problem of one player, whose state holds the rivals' states too."""

    @property
    def problem(self) -> Problem: ...

    @property
    def view(self) -> View: ...

    @property
    def count(self) -> int:
        """The number of players."""

    @property
    def flags(self) -> int:
        """The number of joint outcomes that a player's `first` lotteries have."""

    @property
    def node_flag(self) -> Ints:
        """That outcome, at each node of the shocks."""

    @property
    def seats(self) -> Ints:
        """The flat state of each rival, in each state of the player."""

    def locate(self, market: Ints, levels: Ints) -> Ints:
        """Return each player's flat state, from the market's state and the players' own."""

    def lineup(self, state: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the market's state, the players' own, and the place of the one who is meant."""

    def bindings(self, theta: Floats) -> dict[Expr, Any]: ...


@dataclass(frozen=True, eq=False)
class GameTask(Task):
    """`problem` holds the file's own program and its `space`. The one to solve is `game.problem`.

    `panel` has an entry for each market, player and period. An *occasion* is a market in a period:
    `panel.lineups` lists each one's entries, and `markets` is a panel with a row for each.
    """

    game_of: Callable[[Program, int], GameForm] = field(kw_only=True)  # the engine's

    @cached_property
    def game(self) -> GameForm:
        """The engine's quickest `Game`. Every form on counts has the same flat states."""
        return self.game_of(self.problem.program, self.options.accuracy)

    @property
    def agent_problem(self) -> Problem:
        return self.game.problem

    @cached_property
    def markets(self) -> Panel:
        """The occasions, with the markets as agents and columns such as `active[2]`."""
        program = self.problem.program
        panel = self.panel
        entries = self.panel.lineups
        if panel.cluster is not None:
            why = "its players count together"
            cluster_of_each(panel, panel.market_period, "market and period", why)

        def spread(arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
            return {
                seated_name(program, variable, k): arrays[variable.name][own]
                for variable in program.variables
                if variable.name in arrays
                for k, own in enumerate(entries.T)
            }

        first = panel.take(entries[:, 0])
        count = entries.shape[1]
        codes, numbers, moves = map(spread, (panel.codes, panel.numbers, panel.moves))
        first = replace(first, agent=first.agent // count, ids=first.ids[::count], market=None)
        return replace(first, codes=codes, numbers=numbers, moves=moves)

    @cached_property
    def state(self) -> Ints:
        """Each player's flat state in `game.problem`, by (occasion, player), or -1 if unknown."""
        market = self._flat(self.game.view.common)[:, 0]
        levels = self._flat(self.game.view.own)
        known = (market >= 0) & (levels >= 0).all(axis=1)
        state = np.full(levels.shape, -1)
        state[known] = self.game.locate(market[known], levels[known])
        return state

    @cached_property
    def alternative(self) -> Ints:
        """Each player's discrete actions as one number, by (occasion, player), or -1."""
        return self._flat(list(self.problem.program.discrete_actions))

    def _flat(self, variables: list[Variable]) -> Ints:
        flat = np.zeros(self.panel.lineups.shape, dtype=np.intp)
        for variable in variables:
            codes = self.panel.codes[variable.name][self.panel.lineups]
            flat = np.where((flat < 0) | (codes < 0), -1, flat * variable.domain.size + codes)
        return flat

    @cached_property
    def sample(self) -> GameSample:
        return GameSample(self)


class _Unlisted(Problem):
    """A problem whose states are too many to list, and need not be."""

    def __init__(self, program: Program, accuracy: int) -> None:
        self.program = program
        self.structure = Structure(program)
        self.space = ParameterSpace(program)
        self.node_budget = QuadratureBudget(accuracy, program.limits.max_cells)


class GameSample(Sample):
    """Rows are occasions, so scores are summed over a market's players, and clustered by market.

    The `separate` terms are the moves, noise and outcomes of all the players and of the market.
    A cell of `choices` is a distinct occasion. Its `state` and `alternative` have the axes
    (cell, player), and an alternative is -1 where that player's choice is left out.
    """

    def __init__(self, task: GameTask) -> None:
        self.task = task
        self.game = task.game
        program = task.problem.program
        problem = _Unlisted(lineup(program), task.options.accuracy)
        super().__init__(problem, task.markets, task.free, task.options.skip_impossible)
        if unseen := [name for name, _ in unseen_evidence(program)]:
            self.warnings.append(
                Diagnostic(
                    "left-out-of-first-step",
                    f"the first step leaves out {listing(unseen)}, for resting on a shock or a "
                    "static choice",
                    unseen,
                )
            )

    @property
    def observations(self) -> int | float:
        count = float(self.choices.cells.counts @ (self.choices.alternative >= 0).sum(axis=1))
        return int(count) if count.is_integer() else count

    @cached_property
    def counts(self) -> Floats:
        """The choices by (period, alternative, state). With no horizon there is one period."""
        problem = self.game.problem
        choices = self.choices
        counts = np.zeros((problem.program.horizon or 1, problem.alternative_count, problem.size))
        weights = choices.cells.counts[:, None] * (choices.alternative >= 0)
        np.add.at(counts, (choices.period[:, None], choices.alternative, choices.state), weights)
        return counts

    def summed(self, table: Numbers) -> Numbers:
        """Add up a table by (period, alternative, state, …) over the players of each cell."""
        choices = self.choices
        own = table[choices.period[:, None], choices.alternative, choices.state]
        taken = (choices.alternative >= 0).reshape(*own.shape[:2], *[1] * (own.ndim - 2))
        return jets.total(jets.where(taken, own, 0.0), 1)

    @cached_property
    def lottery(self) -> tuple[Ints, Floats]:
        """The draws of `first`: flags by (draw, cell, player), and chances by (draw, cell).

        A cell has the likelihood Σ_draws probability · Π_players P(alternative | flag, state).
        A game with no `first` has one draw, with all flags 0.
        """
        return self._lottery(self.choices)

    def log_likelihood(self, logs: Numbers) -> Numbers:
        """Return each cell's, from log P(alternative) by (period, flag, alternative, state)."""
        return _mixed(self.choices, self.lottery, logs)

    def _lottery(self, choices: Choices) -> tuple[Ints, Floats]:
        view = self.game.view
        problem = self.game.problem
        count = self.game.count
        bindings = problem.space.bindings(problem.space.start)
        eligible = []
        for _, condition in view.players.firsts:
            stages = (problem.stage(bindings, t + 1) for t in range(problem.program.horizon or 1))
            table = np.array([s.flat(s.scope(view.written(condition)))[0, 0] for s in stages])
            eligible.append(table[choices.period[:, None], choices.state] == 1)
        draws = list(itertools.product(range(count), repeat=len(eligible)))
        flags = np.zeros((len(draws), *choices.state.shape), dtype=np.intp)
        probability = np.ones(flags.shape[:2])
        for d, winners in enumerate(draws):
            for bit, (k, able) in enumerate(zip(winners, eligible, strict=True)):
                flags[d, :, k] += 2**bit * able[:, k]
                total = able.sum(axis=1)
                probability[d] *= np.where(total > 0, able[:, k] / np.maximum(total, 1), k == 0)
        return flags, probability

    def _find_choices(self) -> Choices:
        task = self.task
        self._taken: Bools = (task.state >= 0) & (task.alternative >= 0)
        if not (task.state >= 0).any():
            raise DataError(
                f"{task.panel.source} has no market and period with every player's state. `--id` "
                "must name the market's column, and a player who is out of it needs a row too."
            )
        if not self._taken.all():
            where = task.panel.place(task.panel.lineups[~self._taken])
            self.warnings.append(
                Diagnostic(
                    "empty-cells",
                    f"{counted((~self._taken).sum(), 'choices', 'was', 'were')} left out for empty "
                    f"cells, which may be in a rival's state ({where})",
                )
            )
        rules = " or ".join(f"line {rule.span.line}" for rule in task.problem.program.requirements)
        everywhere = np.ones(len(self.panel), dtype=bool)
        if rules and (allowed := self._allowed()) is not None:
            period = self.panel.period[:, None] - 1 if task.problem.program.clock else 0
            bad = (
                self._taken & ~np.asarray(allowed.any(axis=1))[period, task.alternative, task.state]
            )
            self._taken &= ~bad
            choices = self._count_choices(
                everywhere
            )  # each is possible, but perhaps not all at once
            logs = _mixed(choices, self._lottery(choices), np.where(allowed, 0.0, -np.inf))
            bad |= self._taken & choices.cells.rows(logs == -np.inf)[:, None]
            if bad.any():
                self._taken &= ~bad
                self._report_choices(bad, rules)
        choices = self._count_choices(everywhere)
        self._require_choices(choices)
        return choices

    def _report_choices(self, bad: Bools, rules: str) -> None:
        panel = self.task.panel
        entries = np.zeros(len(panel), dtype=bool)
        entries[panel.lineups[bad]] = True
        self.warnings.append(skip_note(panel, entries, "choices", rules, self.skips_impossible))

    def _count_choices(self, rows: Bools) -> Choices:
        state = self.task.state
        alternative = np.where(self._taken, self.task.alternative, -1)
        period = self.panel.period - 1 if self.problem.program.clock else 0 * self.panel.period
        keys = [period, *state.T, *alternative.T]
        cells = count_cells(keys, rows & self._taken.any(axis=1), self.panel.weights)
        period, state, alternative = (x[cells.example] for x in (period, state, alternative))
        period = period.astype(np.intp)
        return Choices(cells, period, state, alternative, (), self.problem, self.columns)

    def _allowed(self) -> Bools | None:
        """Mark what some parameters allow, by (period, flag, alternative, state)."""
        game = self.game
        problem = self.game.problem
        shape = (problem.program.horizon or 1, game.flags, problem.alternative_count, problem.size)
        allowed = np.zeros(shape, dtype=bool)
        for bindings in map(problem.space.bindings, self.trials()):
            for t, table in enumerate(allowed, 1):
                stage = problem.stage(bindings, t)
                if not stage.scope.knows(problem.structure.feasible):
                    return None
                cells = stage.flat(stage.feasible & (stage.node_weight > 0))
                cells = np.broadcast_to(cells, (len(game.node_flag), *shape[2:]))
                table |= [cells[game.node_flag == flag].any(axis=0) for flag in range(game.flags)]
        return allowed


def _mixed(choices: Choices, lottery: tuple[Ints, Floats], logs: Numbers) -> Numbers:
    flags, probability = lottery
    own = logs[choices.period[:, None], flags, choices.alternative, choices.state]
    given = jets.total(jets.where(choices.alternative >= 0, own, 0.0), 2)
    if len(probability) == 1:
        return given[0]
    possible = (probability > 0) & (value_of(given) > -np.inf)
    return jets.logsumexp(jets.where(possible, given + np.log(probability), -np.inf), 0)[0][0]


class GameChoices(ABC):
    """A `ChoiceLikelihood` for a game."""

    second_order = False  # whether `logs` takes an `order` of 2

    def __init__(self, sample: GameSample) -> None:
        self.sample = sample

    @abstractmethod
    def logs(self, theta: Floats, free: Ints | None, order: int) -> Numbers:
        """Return log P(alternative) by (period, flag, alternative, state), as a jet in `free`."""

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        logs = self.sample.log_likelihood(self.logs(theta, free, order))
        return Contributions([(self.sample.choices.cells, logs)])

    def choices_alone(self, theta: Floats) -> float:
        return self(theta).value

    def warnings(self, theta: Floats) -> list[Diagnostic]:
        return []
