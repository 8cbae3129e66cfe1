"""A search earns its verdict: before it accepts a doubtful end point, it tries to leave it.

A clean interior maximum is accepted at once. From a bound, a flat direction, a saddle, a kink or
the way to infinity, the search goes on in three ways: along the doubtful directions, from the far
side of a bound, and from ordinary values of the parameters. Every estimator brings its own climb,
so the point that is returned is always one that the estimator itself reached.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddclang.errors import Error, listing
from ddclang.estimation.identification import Identification, identify
from ddclang.estimation.task import Task
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.doubts import Doubts, doubts_about
from ddclang.numerics.least_squares import LevenbergMarquardt
from ddclang.numerics.magnitudes import ladder
from ddclang.numerics.maximize import Objective, Optimum, maximize, safe_value
from ddclang.runtime.progress import track
from ddclang.typing import Floats, Ints

# Takes the start, the entries to move, and a limit on its iterations or None for its own.
Climb = Callable[[Floats, Ints, int | None], Optimum]

_PROBES = (0.03, 0.3, 0.9, 3.0, 30.0)  # lengths along a doubtful direction, each way
_MOST_PROBED = 4  # directions
_FAR_SIDES = (0.9, 0.5)  # of the way from a bound to the other one
_CANDIDATES = 3  # ordinary points, of which a restart takes the best
_ABSURD = 100  # in log-likelihood for each row: an outcome some 14 spreads from its mean
_SIGN_KEPT = 0.75
_SHORT = 60  # iterations, within which a restart must pass the best point to be carried on
_PATIENCE = 10  # restarts in a row that may gain nothing
_BRIEF_PATIENCE = 2  # the same, where the point is a proper local maximum or the model is large
_MOST_RESTARTS = 30
_BRIEF_RANK_POINTS = 3
_RANK_POINTS = 8  # at which the information must be singular for "not identified"
_LARGE = 200_000  # states times actions times periods
_MANY = 50  # free entries, as with fixed effects
_FEWEST_EFFECTS = 5
_ELSEWHERE = 0.5  # a gain in the log-likelihood that shows a point to be of another kind
_SAME = 1e-4  # a smaller gain in the log-likelihood is none
_SAME_SQUARES = 1e-3  # likewise in half a sum of squares
_SAME_IF_ROUGH = 0.2  # and in one of simulated residuals, which move in steps


def verified(
    task: Task,
    objective: Objective,
    found: Optimum,
    free: Ints,
    climb: Climb | None = None,
    *,
    tolerance: float = _SAME,
    direct: Ints | None = None,
    costly: bool = False,
) -> Optimum:
    """Return `found` if it is a clean maximum over `free`, or else the best point beyond it.

    `climb` is the estimator's local search, by default `maximize`. Values of the objective that
    differ by less than `tolerance` count as equal. `direct` are the entries that observed moves and
    outcomes give by themselves. A `costly` search, like that of a large model, gets few restarts.
    """
    if not len(free):
        return found

    def newton(start: Floats, entries: Ints, limit: int | None) -> Optimum:
        return maximize(objective, task.problem.space, start, entries, limit)

    direct = free[:0] if direct is None else direct
    search = _Search(task, objective, free, climb or newton, tolerance, direct, costly)
    first = search.examined(found)
    if first is None or not first.doubts:
        return found
    return search.verdict(first, search.best_beyond(first))


def swamps_the_choices(outcomes: Objective, theta: Floats, rows: float) -> bool:
    """Say whether a start puts the outcomes absurdly far from their means.

    A spread of 1 for wages in dollars does. Any climb from there would ruin the other parameters to
    serve those rows, so the outcomes' parameters must first get their orders of magnitude.
    """
    return bool(-np.inf < safe_value(outcomes, theta) < -_ABSURD * rows)


def verified_least_squares(
    task: Task,
    search: LevenbergMarquardt,
    start: Floats,
    tolerance: float,
    limit: int,
    costly: bool = False,
) -> Optimum:
    """Minimize a sum of squares, and try to leave the end point if it is doubtful."""

    def climb(theta: Floats, entries: Ints, most: int | None) -> Optimum:
        return search.restarted(entries).minimize(theta, tolerance, min(most or limit, limit))

    found = search.minimize(start, tolerance, limit)
    equal = max(tolerance, _SAME_IF_ROUGH if search.rough else _SAME_SQUARES)
    costly = costly or search.rough
    best = verified(task, search, found, search.free, climb, tolerance=equal, costly=costly)
    if best.theta is not found.theta:
        search.jacobian = None
        search.differentiate(best.theta)  # which sets the axes of later differences
    return best


@dataclass(frozen=True)
class _End:
    """Where a climb ended."""

    optimum: Optimum
    value: float
    slopes: Derivatives
    doubts: Doubts

    @property
    def theta(self) -> Floats:
        return self.optimum.theta


@dataclass(eq=False)
class _Search:
    task: Task
    objective: Objective
    free: Ints
    climb: Climb
    tolerance: float
    direct: Ints
    costly: bool
    restarts: int = 0
    iterations: int = 0  # of the restarts

    def __post_init__(self) -> None:
        self.space = self.task.problem.space
        self.limit = self.task.options.max_iterations

    @property
    def brief(self) -> bool:
        return self.costly or self.task.cells > _LARGE or len(self.free) > _MANY

    @cached_property
    def generator(self) -> np.random.Generator:
        """The same in every fit: a method with no random numbers must not depend on `--seed`."""
        return np.random.default_rng(0)

    def examined(self, optimum: Optimum) -> _End | None:
        """Return the point with its doubts, or None if the objective does not exist there."""
        value = self._value(optimum)
        if not np.isfinite(value):
            return None
        slopes = optimum.slopes
        if slopes is None or len(slopes.gradient) != len(self.free):
            slopes = self.objective.slopes(optimum.theta, self.free, True)
        return _End(optimum, value, slopes, doubts_about(optimum, slopes, self.space, self.free))

    def _value(self, optimum: Optimum) -> float:
        return safe_value(self.objective, optimum.theta) if optimum.value is None else optimum.value

    def best_beyond(self, best: _End) -> _End:
        """Restart until a clean maximum has been reached twice, or restarts stop gaining."""
        if self.limit and best.optimum.iterations >= self.limit and best.doubts.stopped:
            return best  # the user asked for no more work than this
        starts = self._starts(best)
        for _ in track(range(_MOST_RESTARTS), None, "Restarts"):
            if (start := next(starts, None)) is None:
                break
            if (end := self._restart(*start, floor=best.value - self.tolerance)) is None:
                continue
            if end.value > best.value + _ELSEWHERE or _sounder(end, best):
                best = end
                starts = self._starts(best)
            elif end.value > best.value + self.tolerance:
                best = end  # a little further along the same ridge
            elif not best.doubts:
                break
        return best

    def _starts(self, best: _End) -> Iterator[tuple[Floats, Ints]]:
        """Yield points to climb from, each with the entries to hold while the others adapt."""
        doubts = best.doubts
        if (better := self._probed(best)) is not None:
            yield better, self.free[:0]
        if len(bounded := self._unexplained_bounds(doubts)):
            for share in _FAR_SIDES:
                yield self._far_side(best.theta, bounded, share), bounded
        for number in range(self._patience(best)):
            wholly = number % 2 == 1 or not doubts
            entries = np.union1d(self._of_choices, doubts.suspects) if wholly else doubts.suspects
            point = self._ordinary_start(best.theta, entries, turned=number == 0)
            yield point, doubts.suspects if number % 4 != 3 else self.free[:0]

    def _patience(self, best: _End) -> int:
        """Return how many restarts from ordinary values the doubts call for."""
        doubts = best.doubts
        if doubts and not doubts.stopped and np.isin(doubts.suspects, self._fixed_effects).all():
            return 0  # as of agents who never switch, whose rows no other point could fit better
        if doubts.stopped or len(doubts.convex) or len(doubts.weak):
            return _BRIEF_PATIENCE if self.brief else _PATIENCE
        if len(doubts.flat) and len(doubts.flat) > self._ordinarily.unidentified:
            return _BRIEF_PATIENCE if self.brief else _PATIENCE
        if not doubts or doubts.kinked or len(self._unexplained_bounds(doubts)):
            return _BRIEF_PATIENCE
        return 0

    @cached_property
    def _fixed_effects(self) -> Ints:
        """The unbounded entries of the tables that have one for each of a trait's many values."""
        program = self.task.problem.program
        traits = [*program.observed_traits, *(program.batch.values if program.batch else ())]
        domains = [trait.domain for trait in traits if trait.domain.size >= _FEWEST_EFFECTS]
        tables = [p.symbol for p in program.parameters if any(axis in domains for axis in p.axes)]
        entries = self.space.entries(tables)
        return entries[np.isinf(self.space.low[entries]) & np.isinf(self.space.high[entries])]

    @cached_property
    def _of_choices(self) -> Ints:
        """The free entries but those that the moves and outcomes give by themselves."""
        others = np.setdiff1d(self.free, self.direct)
        return others if len(others) else self.free

    def _unexplained_bounds(self, doubts: Doubts) -> Ints:
        """Leave out the probabilities of moves that the data never show, which are simply 0."""
        probabilities = np.concatenate([self.free[:0], *self.space.simplexes])
        return np.setdiff1d(doubts.bounded, np.intersect1d(probabilities, self.direct))

    def _probed(self, best: _End) -> Floats | None:
        """Return the best point along the doubtful directions, if it gains."""
        found = None
        highest = best.value + self.tolerance
        for direction in best.doubts.directions[:_MOST_PROBED]:
            for length in np.outer(_PROBES, [1, -1]).ravel():
                point = best.theta + length * direction
                if not self.space.holds(point, self.free):
                    continue
                if (value := safe_value(self.objective, point)) > highest:
                    found = point
                    highest = value + self.tolerance
        return found

    def _far_side(self, theta: Floats, bounded: Ints, share: float) -> Floats:
        """Move entries from their bounds, by a share of their range or to an ordinary size."""
        space = self.space
        point = self.task.ordinary.draw(theta, bounded, self.generator, np.ones(space.size))
        other_end = np.where(theta <= space.low, space.high, space.low)
        ranged = bounded[np.isfinite(other_end[bounded])]
        point[ranged] = theta[ranged] + share * (other_end - theta)[ranged]
        for row in space.simplexes:
            if len(np.intersect1d(row, bounded)):
                own = np.intersect1d(row, self.free)
                point[own] = (1 - share) * theta[own] + share * theta[own].mean()
        return point

    def _ordinary_start(self, theta: Floats, entries: Ints, turned: bool = False) -> Floats:
        """Return the best of a few ordinary points. If `turned`, the entries change sign.

        That is for a search that ran off, since the maximum often lies just beyond infinity.
        """
        points = []
        for _ in range(_CANDIDATES):
            signs = np.where(theta > 0, -1.0, 1.0) if turned else self._random_signs()
            points.append(self.task.ordinary.draw(theta, entries, self.generator, signs))
        return max(points, key=lambda point: safe_value(self.objective, point))

    def _restart(self, start: Floats, held: Ints, floor: float) -> _End | None:
        """Climb from a start. Return the end, unless it lies below `floor`."""
        if not np.isfinite(safe_value(self.objective, start)):
            return None
        self.restarts += 1
        short = min(self.limit or _SHORT, _SHORT)
        others = np.setdiff1d(self.free, self.space.with_simplexes(held))
        try:
            if 0 < len(others) < len(self.free):
                start = self._counted(start, others, short).theta
            found = self._counted(start, self.free, short)
            if self._value(found) < floor:
                return None
            if not found.converged and self._value(found) > floor + 2 * self.tolerance:
                found = self._counted(found.theta, self.free, self.limit)
            return end if (end := self.examined(found)) and end.value >= floor else None
        except Error:  # the model does not exist along the way
            return None

    def _counted(self, start: Floats, entries: Ints, limit: int | None) -> Optimum:
        found = self.climb(start, entries, limit)
        self.iterations += found.iterations
        return found

    @cached_property
    def _ordinarily(self) -> Identification:
        """What the data leave undecided at ordinary values: the least that any such point shows.

        The information's rank is the same almost everywhere, but falls where an entry saturates.
        """
        space = self.space
        free = self.free
        point = start = space.inside(space.start, free)
        least = identify(space, start, free, np.zeros((len(free), len(free))), 1.0, None)
        for _ in range(_BRIEF_RANK_POINTS if self.brief else _RANK_POINTS):
            exists = np.isfinite(safe_value(self.objective, point))
            if exists and (slopes := self.objective.slopes(point, free, False)).finite:
                found = identify(space, point, free, slopes.outer, slopes.count, None)
                least = min(least, found, key=lambda each: each.unidentified)
            if not least.unidentified:
                break
            point = self.task.ordinary.draw(start, free, self.generator, self._random_signs())
        return least

    def _random_signs(self) -> Floats:
        """Most files are written for their parameters to have the signs that they start with."""
        written = np.where(self.space.start < 0, -1.0, 1.0)
        return np.where(self.generator.random(self.space.size) < _SIGN_KEPT, written, -written)

    def verdict(self, first: _End, best: _End) -> Optimum:
        """A flat end point is the data's fault only if they say as little at ordinary values."""
        optimum = best.optimum
        iterations = first.optimum.iterations + self.iterations
        notes = (*first.optimum.notes, *self._notes(first, best))
        optimum = replace(optimum, iterations=iterations, notes=notes)
        if not len(best.doubts.flat):
            return optimum
        if len(jumping := self._jumping(best)):
            return self._at_a_jump(optimum, jumping)
        elsewhere = self._ordinarily
        unidentified = (*first.optimum.unidentified, *self.free[elsewhere.tangled])
        optimum = replace(optimum, unidentified=unidentified)
        outer = best.slopes.outer
        count = best.slopes.count
        here = identify(self.space, best.theta, self.free, outer, count, self.objective)
        if not optimum.converged or here.unidentified <= elsewhere.unidentified:
            return optimum
        stranded = here.tangled & ~elsewhere.tangled
        names = np.array(self.space.names)[self.free][stranded if stranded.any() else here.tangled]
        message = (
            f"the search failed. It ended where the fit is flat in {listing(names, 30)}, though it "
            f"is not at ordinary values, and {self.restarts} restarts found nothing better. Try "
            "other starting values or `--starts`. If the data favour this limit, as when a type "
            "has no agents, simplify the model or use `--fix`"
        )
        return replace(optimum, converged=False, message=message, stranded=True)

    def _jumping(self, best: _End) -> Ints:
        """Return the entries that change the fit, though at ordinary values they have no slope."""
        ordinarily = self._ordinarily
        alone = (np.abs(ordinarily.silent) > 0).sum(axis=1) == 1
        slopeless = self.free[ordinarily.silent[alone].any(axis=0)]
        start = self.space.inside(self.space.start, self.free)
        points = [best.theta, self._ordinary_start(start, self.free)] if len(slopeless) else []
        jumping = []
        for k in slopeless[~self.space.unused[slopeless]]:
            for point in points:
                values = [safe_value(self.objective, each) for each in ladder(self.space, point, k)]
                if np.ptp([value for value in values if value > -np.inf] or [0]) > self.tolerance:
                    jumping.append(k)
                    break
        return np.array(jumping, dtype=np.intp)

    def _at_a_jump(self, optimum: Optimum, jumping: Ints) -> Optimum:
        names = [self.space.names[k] for k in jumping]
        message = (
            f"the search failed. The fit changes with {listing(names, 30)} only in jumps, as at a "
            "threshold, and no slope leads to the best value. Compare values with `ddc profile`, "
            "and hold the best with `--fix`. Or smooth the threshold, as with `sigmoid`"
        )
        others = np.setdiff1d(self.free[self._ordinarily.tangled], jumping)
        return replace(
            optimum, converged=False, message=message, stranded=True, unidentified=tuple(others)
        )

    def _notes(self, first: _End, best: _End) -> tuple[str, ...]:
        if not self.restarts:
            return ()
        tried = f"{self.restarts} restart{'s' * (self.restarts != 1)}"
        stop = f"From the starting values the search {_whereabouts(first.doubts)}"
        if (gain := best.value - first.value) > self.tolerance:
            return (f"{stop}. The best of {tried} is shown, which gains {gain:,.3f}.",)
        return (f"{stop}, and {tried} found no better fit.",)


def _sounder(end: _End, best: _End) -> bool:
    """Of two points that fit equally well, prefer one that converged, and then a clean one."""
    return (end.doubts.stopped, bool(end.doubts)) < (best.doubts.stopped, bool(best.doubts))


def _whereabouts(doubts: Doubts) -> str:
    if doubts.stopped:
        return "did not converge"
    if len(doubts.convex):
        return "ended at a saddle"
    if len(doubts.flat) or len(doubts.weak):
        return "ended where the fit is flat"
    return "ended at a kink" if doubts.kinked else "ended on a bound"
