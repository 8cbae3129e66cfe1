"""Every statistic under the baseline and each scenario, with the uncertainty of the estimates."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from ddclang.analysis.cases import Case, CaseDesign, read_sweep, scenario_named, unestimated
from ddclang.errors import ModelError, NotSolved, OptionError, Source, did_you_mean, listing
from ddclang.flags import flag
from ddclang.ir.nodes import Summary
from ddclang.ir.program import Program, Statistic
from ddclang.ir.summaries import axes, has_quantile, levels, written
from ddclang.kinds import ModelKind
from ddclang.limits import Limits
from ddclang.options import CounterfactualOptions, names, sort_options
from ddclang.results.counterfactual import BASELINE, VALUE, Counterfactual, Entry, Number
from ddclang.results.fit import Fit
from ddclang.results.intervals import Estimated
from ddclang.results.measures import Group, Measures, Sampling, jackknife_error
from ddclang.results.stored import load_fit
from ddclang.runtime.progress import track
from ddclang.syntax import parse_statements
from ddclang.typing import Floats

Key = tuple[Case, str, Group]
Found = Mapping[Case, Measures | NotSolved]
_NOTHING = np.full(1, np.nan)
_LEVEL = 0.95
# Steps of the delta method, in standard errors. Quantiles and simulated statistics move in jumps.
_SMOOTH_STEP = 0.01
_ROUGH_STEP = 1.0


@np.errstate(all="ignore")
def counterfactual(
    model: ModelKind, estimates: Fit | str | os.PathLike[str] | None = None, **given: Any
) -> Counterfactual:
    (options,) = sort_options(given, CounterfactualOptions)
    if not isinstance(estimates, Fit | str | os.PathLike | None):
        raise OptionError("`estimates` is a fit, or a saved one's file. For values use `set`.")
    fit = estimates if estimates is None or isinstance(estimates, Fit) else load_fit(estimates)
    for name in ("draws", "level"):
        if getattr(options, name) and fit is None:
            raise OptionError(
                f"`{flag(name)}` is for intervals, from estimates: add `--estimates FILE`"
            )
        if getattr(options, name) and not options.intervals:
            raise OptionError(
                f"`{flag(name)}` is for intervals, which are turned off: leave one out"
            )
    if fit is None and not options.intervals:
        raise OptionError("there are no intervals to turn off without `--estimates FILE`")
    level = options.level or _LEVEL
    base = model.with_estimates(fit) if fit else model
    base = base.set(options.set) if options.set else base
    program = base.program
    sweep = None if options.vary is None else read_sweep(options.vary, program)
    search = base.selection(options.starts, options.equilibrium)
    measure = base.measurer(search, options.accuracy)
    design = CaseDesign(_scenarios(program, options.scenario), sweep, measure)
    sampling = Sampling(options.agents, options.seed, options.simulate)
    found = design.run(base, [statistic.name for statistic in program.statistics], sampling)
    solved = [measures for measures in found.values() if isinstance(measures, Measures)]
    simulated = list(dict.fromkeys(name for measures in solved for name in measures.simulated))
    warnings = [*(_fit_warnings(model, base, fit, options) if fit else ()), *_notes(design, found)]
    if options.agents and not simulated:
        warnings.append("`--agents` was not used, since every statistic is exact: see `--simulate`")
    keys = _keys(program, found)
    numbers = [Number(x[0], simulation_error=jackknife_error(x)) for x in _read(found, keys)]
    if fit and options.intervals and (known := _estimated(base, fit, options, warnings)):
        sampling = replace(sampling, agents=solved[-1].agents)
        inference = _Inference(base, design, sampling, keys, known, warnings)
        if options.draws:
            numbers = inference.by_draws(numbers, options.draws, level)
        else:
            quantiles = [s.name for s in program.statistics if has_quantile(s)]
            numbers = inference.by_delta(numbers, {*simulated, *quantiles}, level)
    entries = [
        Entry(name, point, statistic, _written(program, statistic, group), own, change)
        for ((point, name), statistic, group), own, change in zip(
            keys, numbers[::2], numbers[1::2], strict=True
        )
    ]
    return Counterfactual(
        model=base.name,
        title=base.title,
        converged=len(solved) == len(found) and (fit is None or fit.converged),
        warnings=list(dict.fromkeys(warnings)),
        simulated=simulated,
        agents=solved[-1].agents if simulated else None,
        seed=options.seed,
        level=level if any(not math.isnan(n.low) for n in numbers) else None,
        draws=options.draws,
        parameters=base.parameters,
        settings={name: scenario_named(base, name).changes for name in design.scenarios[1:]},
        varied=sweep.name if sweep else None,
        _by={s.name: [" ".join(g.text.split()) for g in axes(s)] for s in program.statistics},
        _entries=entries,
        _lorenz=[s.name for s in program.statistics if _is_lorenz_curve(s)],
        _unit=base.unit,
    )


def _scenarios(program: Program, wanted: Any) -> list[str]:
    known = [BASELINE, *(scenario.name for scenario in program.scenarios)]
    for name in (chosen := known if wanted is None else names(wanted, "scenario")):
        if name not in known:
            hint = did_you_mean(name, known, f"the scenarios are {listing(known, 30)}")
            raise OptionError(f"there is no scenario `{name}`; {hint}")
    return list(dict.fromkeys([BASELINE, *chosen]))


def _fit_warnings(
    model: ModelKind, base: ModelKind, fit: Fit, options: CounterfactualOptions
) -> list[str]:
    warnings = [f"from the estimates: {warning}" for warning in fit.warnings]
    warnings += unestimated(base, fit, options.set or {})
    if not fit.converged:
        warnings.append(f"the estimates DID NOT CONVERGE ({fit.message}), and all rests on them")
    limits = model.program.limits
    if _economics(fit.model_text, limits) != _economics(model.text, limits):
        warnings.append("the model has changed since the estimates were made: estimate it again")
    for name in sorted(model.overrides.values.keys() & model.constants.keys()):
        if name not in (options.set or {}) and model.constants[name] != base.constants[name]:
            warnings.append(f"`{name}` has its value in the estimates: pass `set=` to change it")
    return warnings


def _economics(text: str, limits: Limits) -> list[str]:
    """Return the statements that estimates depend on, without their comments and spacing."""
    statements, _ = parse_statements(Source("model", text), limits)
    kept = (s.span.text for s in statements if s.keyword not in ("model", "stat", "scenario"))
    return sorted(re.sub(r"#.*|\s", "", statement) for statement in kept)


def _notes(design: CaseDesign, found: Found) -> list[str]:
    """Return each warning once, with the cases that gave it unless all did."""
    cases: dict[str, list[str]] = {}
    for case, measures in found.items():
        if isinstance(measures, NotSolved):
            cases[f"NOT CONVERGED: {measures.diagnostics[0].message}"] = []
        for warning in measures.warnings if isinstance(measures, Measures) else ():
            cases.setdefault(warning, []).append(design.describe(case) or "in the baseline")
    return [
        text
        if len(where) in (0, len(found))
        else f"{', '.join(where[:3])}{' and others' * (len(where) > 3)}: {text}"
        for text, where in cases.items()
    ]


def _keys(program: Program, found: Found) -> list[Key]:
    """List, for every case, each group that occurs in any of them."""
    rows: list[tuple[str, Group]] = []
    for name in (statistic.name for statistic in program.statistics):
        groups = {g for m in found.values() if isinstance(m, Measures) for g in m.statistics[name]}
        rows += [(name, group) for group in sorted(groups)]
    return [(case, name, group) for case in found for name, group in (*rows, (VALUE, ()))]


def _read(found: Found, keys: Sequence[Key]) -> list[Floats]:
    """Return each key's level, and then its change from the baseline."""

    def level(case: Case, name: str, group: Group) -> Floats:
        if isinstance(measures := found[case], NotSolved):
            return _NOTHING
        if name == VALUE:
            return np.array([measures.value])
        return measures.statistics.get(name, {}).get(group, _NOTHING)

    pairs = ((level(*key), level((None, BASELINE), *key[1:])) for key in keys)
    return [numbers for own, baseline in pairs for numbers in (own, own - baseline)]


def _written(program: Program, name: str, group: Group) -> tuple[str | float, ...]:
    named = (statistic for statistic in program.statistics if statistic.name == name)
    return written(next(named), group, program.labels) if group else ()


def _is_lorenz_curve(statistic: Statistic) -> bool:
    whole = statistic.expr
    return isinstance(whole, Summary) and whole.kind == "lorenz" and bool(levels(statistic))


def _estimated(
    base: ModelKind, fit: Fit, options: CounterfactualOptions, warnings: list[str]
) -> Estimated | None:
    """Return the parameters with their covariance, in the model's order, if any has one."""
    space = base.space
    covariance = np.nan_to_num(fit.covariance, posinf=0, neginf=0)
    places = fit._shaped(np.arange(len(fit.names), dtype=float))
    own: list[int] = []
    theirs: list[int] = []
    for name, part in space.slices.items():
        if name not in (options.set or {}):
            own += range(part.start, part.stop)
            theirs += [int(k) for k in np.ravel(places[name])]
    ordered = np.zeros((space.size, space.size))
    ordered[np.ix_(own, own)] = covariance[np.ix_(theirs, theirs)]
    if not ordered.any():
        warnings.append("there are no intervals, since no estimate in use has a standard error")
        return None
    if lacking := [fit.names[k] for k in theirs if not np.isfinite(fit.covariance[k, k])]:
        warnings.append(f"the intervals take as known {listing(lacking)}, with no standard error")
    return Estimated(space.start, ordered, space.low, space.high)


@dataclass(frozen=True, eq=False)
class _Inference:
    base: ModelKind
    design: CaseDesign
    sampling: Sampling
    keys: Sequence[Key]
    known: Estimated
    warnings: list[str]

    def _at(self, theta: Floats, statistics: Collection[str]) -> Floats:
        """Return every level and change at `theta`, which the scenarios' formulas see too."""
        try:
            model = self.base.set(self.base.space.unpack(theta))
            found = self.design.run(model, statistics, self.sampling)
        except ModelError as error:
            if not any(warning.startswith("near the estimates") for warning in self.warnings):
                self.warnings.append(f"near the estimates, {error.diagnostics[0].message}")
            return np.full(2 * len(self.keys), np.nan)
        return np.array([numbers[0] for numbers in _read(found, self.keys)])

    def by_delta(self, numbers: list[Number], rough: Collection[str], level: float) -> list[Number]:
        smooth = {name for _, name, _ in self.keys if name not in rough}
        parts = [(smooth, _SMOOTH_STEP), *[(set(rough), _ROUGH_STEP)] * bool(rough)]
        work = [(*part, direction) for part in parts for direction in self.known.directions]
        variance = np.array([number.simulation_error**2 for number in numbers])
        for wanted, step, direction in track(work, len(work), "Delta method"):
            slope = self.known.slope(lambda x, own=wanted: self._at(x, own), direction, step)  # type: ignore[misc]
            variance += np.where(np.repeat([k[1] in wanted for k in self.keys], 2), slope**2, 0)
        z = NormalDist().inv_cdf((1 + level) / 2)
        return self._checked(
            [
                replace(n, std_error=error, low=n.value - z * error, high=n.value + z * error)
                for n, error in zip(numbers, np.sqrt(variance), strict=True)
            ]
        )

    def by_draws(self, numbers: list[Number], count: int, level: float) -> list[Number]:
        thetas, outside = self.known.draws(count, self.sampling.seed)
        if outside > 0.01:
            self.warnings.append(f"{outside:.0%} of the draws were out of bounds, and were redrawn")
        every = {name for _, name, _ in self.keys}
        drawn = np.array([self._at(theta, every) for theta in track(thetas, count, "Draws")])
        failed = np.isnan(drawn).all(axis=1)
        if failed.any():
            self.warnings.append(f"{failed.sum()} of {count} draws failed, and are left out")
        drawn = drawn if failed.sum() > count - 2 else drawn[~failed]
        # The draws share their random numbers, so the error of simulation has to be added.
        noise = np.random.default_rng([self.sampling.seed, 3]).standard_normal(len(drawn))
        drawn = drawn + noise[:, None] * [number.simulation_error for number in numbers]
        lows, highs = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        found = zip(numbers, drawn.std(axis=0, ddof=1), lows, highs, strict=True)
        return self._checked([replace(n, std_error=e, low=a, high=b) for n, e, a, b in found])

    def _checked(self, numbers: list[Number]) -> list[Number]:
        pairs = zip(self.keys, numbers[::2], strict=True)
        lacking = [key[1] for key, n in pairs if math.isfinite(n.value) and math.isnan(n.low)]
        if lacking:
            self.warnings.append(
                f"some intervals of {listing(dict.fromkeys(lacking))} are missing: the statistic "
                "does not exist at all values near the estimates, or too few agents show it"
            )
        return numbers
