"""Where a panel's agents start and when they are watched, as a plan for copies of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError
from ddclang.estimation.likelihood.columns import Columns
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.program import Program
from ddclang.ir.scope import Scope
from ddclang.ir.variables import Variable
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.smm.rows import Rows

_COPIES = 10  # of each agent, by default
_FEWEST_AGENTS = 4000  # by default, unless they would make more than `_USUAL_ROWS`
_USUAL_ROWS = 2_000_000
_FEWEST_OF_LONG_LIVES = 40
_FEWEST_ALIKE = 10  # agents with each combination of traits, on average, to tell those apart
_MOST_ROWS = 50_000_000


def default_draws(agents: float, length: float) -> int:
    wanted = max(_COPIES * agents, _FEWEST_AGENTS)
    return int(max(min(wanted, _USUAL_ROWS / length), _FEWEST_OF_LONG_LIVES))


def require_room(draws: float, length: float) -> None:
    if draws * length > _MOST_ROWS:
        raise DataError(
            f"`smm` would simulate about {draws * length:,.0f} rows, past the limit of "
            f"{_MOST_ROWS:,}. Lower `--draws`, or use fewer rows of data."
        )


class Spells:
    """Each agent's rows, from its first that shows every observed state.

    A cluster is a market if there are any, and otherwise an agent. `repeats` says how many
    independent clusters each one stands for.
    """

    def __init__(self, program: Program, panel: Panel) -> None:
        self.program = program
        self.panel = panel
        self.columns = Columns(program, panel)
        self.warnings: list[Diagnostic] = []
        weight = np.ones(len(panel)) if panel.weights is None else panel.weights
        self.entries = self._from_first_state(weight > 0)  # the rows' places in the panel
        _, self.firsts, self.agent = np.unique(
            panel.agent[self.entries], return_index=True, return_inverse=True
        )
        self.lasts = np.append(self.firsts[1:], len(self.entries)) - 1
        period = panel.period[self.entries].astype(np.intp)
        self.weight = weight[self.entries]
        self.entered = period[self.firsts]
        self.end = int(period.max())
        self.step = period - self.entered[self.agent]
        self.start, self.shape = self._starts()
        self.cluster = np.arange(len(self.firsts))
        if panel.market is not None:
            markets = panel.market[self.entries[self.firsts]]
            self.cluster = np.unique(markets, return_inverse=True)[1]
        self.repeats = self._repeats()
        self.stopped = self._stopped()

    def _shows_state(self) -> Bools:
        return self.columns.complete(state.symbol for state in self.program.states)

    def _from_first_state(self, counted: Bools) -> Ints:
        panel = self.panel
        shown = self._shows_state() & counted
        latest_shown = np.maximum.accumulate(np.where(shown, panel.agent.astype(np.intp), -1))
        begun = latest_shown == panel.agent
        if not (begun & counted).any():
            raise DataError(f"no row of {panel.source} has a value for every observed state.")
        early = counted & ~begun
        if early.any():
            message = (
                f"{early.sum():,} rows were left out, since they come before their agent's first "
                f"row with every state ({panel.place(early)})"
            )
            self.warnings.append(Diagnostic("rows-left-out", message))
        return np.flatnonzero(begun & counted)

    def _starts(self) -> tuple[Ints, tuple[int, ...]]:
        """Return each agent's first observed states, as a place in the shape that comes second."""
        states = self.program.states
        shape = tuple(1 if state.hidden else state.domain.size for state in states)
        return self._first_values([state for state in states if not state.hidden]), shape

    def _first_values(self, states: list[Variable]) -> Ints:
        """Number the joint values of these states in each agent's first row."""
        flat = np.zeros(len(self.firsts), dtype=np.intp)
        rows = self.entries[self.firsts]
        for state in states:
            flat = flat * state.domain.size + self.panel.codes[state.name][rows]
        return flat

    def _repeats(self) -> Floats:
        """A weight repeats an agent who is a cluster, if it is the same in all of its rows."""
        weights = self.weight[self.firsts]
        if self.panel.market is None and (self.weight == weights[self.agent]).all():
            return weights
        return np.ones(self.cluster.max() + 1)

    def _stopped(self) -> Bools:
        """Mark the agents who stop in their last row. The others are censored there."""
        rows = self.entries[self.lasts]
        stop = self.program.stop
        if stop is None:
            return np.zeros(len(rows), dtype=bool)
        used = symbols(stop.expr)
        if used <= self.columns.keys():
            stops = Scope({symbol: self.columns[symbol].at(rows) for symbol in used})(stop.expr)
            return np.asarray(self.columns.complete(used)[rows] & (stops != 0))
        message = (
            "the data do not show the condition of `stop when`, so an agent who leaves before "
            "the panel's last period is taken to have stopped"
        )
        self.warnings.append(Diagnostic("stops-assumed", message))
        return np.asarray(~self.panel.has_move[rows])

    def watched(self, agents: Ints, generator: np.random.Generator) -> Iterator[tuple[Ints, ...]]:
        """Yield (copy, step, row of the data) for the periods in which copies would be watched.

        How long an agent who stopped would have been watched is not known. Its copies take the
        later rows of like agents who went on, which gives Kaplan and Meier's law of censoring.
        """
        copies = np.arange(len(agents))
        yield self._rows(copies, self.firsts[agents], self.lasts[agents])
        traits = [s for s in self.program.states if s.role == "trait" and not s.hidden]
        if self.program.batch and len(self.firsts) < _FEWEST_ALIKE * traits[0].domain.size:
            traits = []  # few agents have the same traits, so none would show when others leave
        alike = [self.entered, self._first_values(traits)]
        stratum = np.unique(alike, axis=1, return_inverse=True)[1].ravel()
        duration = self.step[self.lasts]
        # Sort the agents by stratum, then by duration, with those who stopped before the censored.
        stride = 2 * int(self.step.max()) + 2
        keys = stratum * stride + 2 * duration + np.where(self.stopped, 0, 1)
        order = np.argsort(keys)
        keys = keys[order]
        cumulative_weight = np.cumsum(np.append(0, self.weight[self.firsts][order]))
        row_keys = self.agent * stride + self.step
        while self.stopped[agents].any():
            copies = copies[self.stopped[agents]]
            agents = agents[self.stopped[agents]]
            # Those in `order[low:high]` are of the same stratum, and went on.
            low = np.searchsorted(keys, stratum[agents] * stride + 2 * duration[agents], "right")
            high = np.searchsorted(keys, (stratum[agents] + 1) * stride)
            alone = low == high  # nobody like them is left: watch them to the end
            last = agents[alone]
            which, steps = _ranges(duration[last] + 1, self.end - self.entered[last])
            yield copies[alone][which], steps, self.lasts[last][which]
            copies, agents, low, high = (x[~alone] for x in (copies, agents, low, high))
            drawn = generator.uniform(cumulative_weight[low], cumulative_weight[high])
            donors = order[np.clip(np.searchsorted(cumulative_weight, drawn) - 1, low, high - 1)]
            after = np.searchsorted(row_keys, donors * stride + duration[agents], "right")
            yield self._rows(copies, after, self.lasts[donors])
            agents = donors

    def _rows(self, copies: Ints, first: Ints, last: Ints) -> tuple[Ints, ...]:
        which, rows = _ranges(first, last)
        return copies[which], self.step[rows], rows


def _ranges(first: Ints, last: Ints) -> tuple[Ints, Ints]:
    """Return each number of each range, with both its ends, and which range it is in."""
    sizes = last - first + 1
    which = np.repeat(np.arange(len(sizes)), sizes)
    return which, np.arange(sizes.sum()) + (first + sizes - np.cumsum(sizes))[which]


@dataclass(frozen=True, eq=False)
class Design:
    """Copies of the agents, with the `rows` that each would show if it never stopped."""

    rows: Rows
    entered: Ints  # each copy's first `t`, which is 1 with no horizon
    start: Ints  # its observed states, as a place in `shape`
    shape: tuple[int, ...]
    replica: Ints  # the copy of a cluster that it belongs to
    owner: Ints  # each replica's cluster in the data
    between: Mapping[Variable, Floats]  # each copy's first value of each continuous state


def design(data: Spells, present: Mapping[Expr, Bools], draws: int | None, seed: int) -> Design:
    """Plan about `draws` copies in all, and at least two of each agent.

    Clusters are copied whole, in proportion to the number that each stands for. An agent's copies
    share its weight. `present` marks the filled cells of the data's rows.
    """
    population = data.repeats[data.cluster].sum()
    length = data.step.max() + 1 if data.stopped.any() else data.step[data.lasts].mean() + 1
    draws = draws or default_draws(population, length)
    require_room(max(draws, 2 * len(data.firsts)), length)
    of_cluster = np.maximum(np.rint(draws * data.repeats / population), 2).astype(np.intp)
    of_agent = of_cluster[data.cluster]
    original, number = _ranges(np.zeros_like(of_agent), of_agent - 1)  # by copy

    parts = data.watched(original, np.random.default_rng([seed, 2]))
    copy, step, data_row = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((step, copy))
    copy = copy[order]
    step = step[order]
    data_row = data_row[order]
    agent = original[copy]
    # A row that is borrowed from another agent has the weight of the agent's own last row.
    weighed_as = np.where(data.agent[data_row] == agent, data_row, data.lasts[agent])
    weight: Floats = data.weight[weighed_as] / of_agent[agent]
    filled = {symbol: cells[data_row] for symbol, cells in present.items()}

    first_replica = np.cumsum(of_cluster) - of_cluster
    return Design(
        rows=Rows(copy, step, weight, {}, filled),
        entered=data.entered[original] if data.program.horizon else np.ones_like(original),
        start=data.start[original],
        shape=data.shape,
        replica=first_replica[data.cluster[original]] + number,
        owner=np.repeat(np.arange(len(of_cluster)), of_cluster),
        between={
            state: data.columns[state.symbol].at(data.entries[data.firsts])[original]
            for state in data.program.continuous
        },
    )
