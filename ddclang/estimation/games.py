"""What a method for games is given.

A `GameTask` is a `Task`, so `first_step`, `maximum_likelihood` and `conclude` serve games too.
The last turns an optimum and a `ChoiceLikelihood` into an `Estimate`. `GameChoices` makes such a
likelihood out of a table of choice probabilities.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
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
from ddclang.estimation.occasions import Occasions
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
from ddclang.problem.problem import Period, Problem, Stage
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

        variables = (*program.variables, *(program.batch.values if program.batch else ()))

        def spread(arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
            return {
                seated_name(program, variable, k): arrays[variable.name][own]
                for variable in variables
                if variable.name in arrays
                for k, own in enumerate(entries.T)
            }

        first = panel.take(entries[:, 0])
        count = entries.shape[1]
        first = replace(first, agent=first.agent // count, ids=first.ids[::count], market=None)
        seated = panel.with_columns(spread)
        return replace(
            first,
            codes=seated.codes,
            numbers=seated.numbers,
            moves=seated.moves,
            exact=seated.exact,
            exact_moves=seated.exact_moves,
        )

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

    def occasions(self, t: int, rows: Ints) -> Occasions:
        """Return some rows of `markets`, all of period `t`, in which every state is known."""
        view = self.game.view
        entries = self.panel.lineups[rows]
        exact = {s.name: self.panel.exact[s.name][entries] for s in view.base.continuous}
        market, levels = (self._flat(states, entries) for states in (view.common, view.own))
        return Occasions(t, market[:, 0], levels, exact, entries)

    def _flat(self, variables: list[Variable], entries: Ints | None = None) -> Ints:
        entries = self.panel.lineups if entries is None else entries
        flat = np.zeros(entries.shape, dtype=np.intp)
        for variable in variables:
            codes = self.panel.codes[variable.name][entries]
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

    With continuous states, `state` has the nearest points, and `occasions` the values themselves.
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

    @cached_property
    def occasions(self) -> dict[int, Occasions]:
        """The cells of each period that has any, if a state is continuous. Periods are from 1."""
        return self._occasions(self.choices) if self.problem.program.continuous else {}

    def _occasions(self, choices: Choices) -> dict[int, Occasions]:
        periods = (np.unique(choices.period) + 1).tolist()
        example = choices.cells.example
        return {t: self.task.occasions(t, example[choices.of_period(t)]) for t in periods}

    def _periods(self, choices: Choices) -> Iterator[tuple[Period, Ints]]:
        """Yield each period that has cells, with their places in it by (cell, player)."""
        problem = self.game.problem
        for t, occasions in self._occasions(choices).items():
            state = choices.state[choices.of_period(t)]
            if problem.program.continuous:
                rows = Period(problem, t, occasions.states(self.game.view, state), given={})
                yield rows, np.arange(state.size).reshape(state.shape)
            else:
                yield problem.period(t), state

    @cached_property
    def lottery(self) -> tuple[Ints, Floats]:
        """The draws of `first`: flags by (draw, cell, player), and chances by (draw, cell).

        A cell has the likelihood Σ_draws probability · Π_players P(alternative | flag, state).
        A game with no `first` has one draw, with all flags 0.
        """
        return self._lottery(self.choices)

    def log_likelihood(self, logs: Numbers) -> Numbers:
        """Return each cell's, from what `GameChoices.logs` gives."""
        choices = self.choices
        flags, probability = self.lottery
        if self.occasions:
            rows = np.arange(choices.state.size).reshape(choices.state.shape)
            own = logs[flags, choices.alternative, rows]
        else:
            own = logs[choices.period[:, None], flags, choices.alternative, choices.state]
        return _mixed(choices, probability, own)

    def _lottery(self, choices: Choices) -> tuple[Ints, Floats]:
        view = self.game.view
        problem = self.game.problem
        count = self.game.count
        bindings = problem.space.bindings(problem.space.start)
        eligible = []
        for _, condition in view.players.firsts:
            stages = [(Stage(period, bindings), at) for period, at in self._periods(choices)]
            holds = [s.flat(s.scope(view.written(condition)))[0, 0][at] for s, at in stages]
            eligible.append(np.concatenate(holds) == 1)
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
        if rules and (bad := self._ruled_out(self._count_choices(everywhere))).any():
            self._taken &= ~bad
            self._report_choices(bad, rules)
        choices = self._count_choices(everywhere)
        self._require_choices(choices)
        return choices

    def _ruled_out(self, choices: Choices) -> Bools:
        """Mark the choices that no parameters allow, by (occasion, player)."""
        if not len(choices.cells) or (allowed := self._allowed(choices)) is None:
            return np.zeros_like(self._taken)
        bad = ~allowed.any(axis=0)
        flags, probability = self._lottery(choices)
        logs = np.where(np.take_along_axis(allowed, flags, 0) | bad, 0.0, -np.inf)
        # Each of the others is possible, but perhaps not all at once.
        bad |= (_mixed(choices, probability, logs) == -np.inf)[:, None]
        of_row = choices.cells.of_row[:, None]
        return np.asarray(self._taken & (of_row >= 0) & bad[of_row[:, 0]])

    def _report_choices(self, bad: Bools, rules: str) -> None:
        panel = self.task.panel
        entries = np.zeros(len(panel), dtype=bool)
        entries[panel.lineups[bad]] = True
        self.warnings.append(skip_note(panel, entries, "choices", rules, self.skips_impossible))

    def _count_choices(self, rows: Bools) -> Choices:
        state = self.task.state
        alternative = np.where(self._taken, self.task.alternative, -1)
        period = self.panel.period - 1 if self.problem.program.clock else 0 * self.panel.period
        exact = [self.columns[s.symbol].key for s in self.problem.program.continuous]
        keys = [period, *state.T, *exact, *alternative.T]
        cells = count_cells(keys, rows & self._taken.any(axis=1), self.panel.weights)
        period, state, alternative = (x[cells.example] for x in (period, state, alternative))
        period = period.astype(np.intp)
        return Choices(cells, period, state, alternative, (), self.problem, self.columns)

    def _allowed(self, choices: Choices) -> Bools | None:
        """Mark the choices that some parameters allow, by (flag, cell, player)."""
        game = self.game
        problem = self.game.problem
        periods = list(self._periods(choices))
        ends = np.cumsum([len(at) for _, at in periods])
        allowed = np.zeros((game.flags, *choices.state.shape), dtype=bool)
        for bindings in map(problem.space.bindings, self.trials()):
            for (period, at), end in zip(periods, ends, strict=True):
                stage = Stage(period, bindings)
                if not stage.scope.knows(problem.structure.feasible):
                    return None
                cells = stage.flat(stage.feasible & (stage.node_weight > 0))
                cells = np.broadcast_to(cells, (*period.cells[:2], cells.shape[-1]))
                part = slice(end - len(at), end)
                for flag, own in enumerate(allowed):
                    table = cells[game.node_flag == flag].any(axis=0)
                    own[part] |= table[choices.alternative[part], at]
        return allowed


def _mixed(choices: Choices, probability: Floats, own: Numbers) -> Numbers:
    """Return each cell's log-likelihood, from its choices' by (draw of `first`, cell, player)."""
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
        """Return log P(alternative) by (period, flag, alternative, state), as a jet in `free`.

        If the sample has `occasions`, it is by (flag, alternative, row), with their rows in order.
        """

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        logs = self.sample.log_likelihood(self.logs(theta, free, order))
        return Contributions([(self.sample.choices.cells, logs)])

    def choices_alone(self, theta: Floats) -> float:
        return self(theta).value

    def warnings(self, theta: Floats) -> list[Diagnostic]:
        return []
