"""The cases of a counterfactual: each scenario at each point of a sweep, solved and measured."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import ModelError, NotSolved, OptionError, did_you_mean, listing
from ddclang.ir.program import Program, Scenario
from ddclang.kinds import Measurer, ModelKind
from ddclang.registry import method_for, method_names
from ddclang.results.entries import BASELINE
from ddclang.results.fit import Fit
from ddclang.results.measures import Measures, Sampling
from ddclang.runtime.progress import track

MOST_POINTS = 1000
Case = tuple[float | None, str]  # the swept value, if there is one, and the scenario


@dataclass(frozen=True)
class ValueSweep:
    """The values of `--vary`."""

    name: str  # of a `const`, a `param`, or one entry of a `param`
    values: tuple[float, ...]

    def at(self, model: ModelKind, value: float) -> ModelKind:
        for parameter in model.program.parameters:
            entries = parameter.entry_names()
            if parameter.value.ndim and self.name in entries:
                changed = parameter.value.copy()
                changed.flat[entries.index(self.name)] = value
                return model.set({parameter.name: changed})
        return model.set({self.name: value})


def read_sweep(given: Any, program: Program) -> ValueSweep:
    """Read `"RC=2:12:21"`, `"RC=2,5,10"` or `{"RC": [2, 5, 10]}`."""
    usage = "write `RC=2:12:21` for 21 points from 2 to 12, or list them as `RC=2,5,10`"
    if isinstance(given, str):
        given = dict([given.partition("=")[::2]])
    if not isinstance(given, Mapping) or len(given) != 1:
        raise OptionError(f"`--vary` takes one name and its values: {usage}")
    ((name, values),) = given.items()
    name = "".join(str(name).split())
    try:
        points = _points(values) if isinstance(values, str) else [float(x) for x in values]
    except (TypeError, ValueError):
        raise OptionError(f"cannot read the values that `--vary` gives `{name}`: {usage}") from None
    if not 0 < len(points) <= MOST_POINTS or not all(map(math.isfinite, points)):
        raise OptionError(f"`--vary` takes 1 to {MOST_POINTS:,} finite values: {usage}")
    known = [name for name, value in program.constants.items() if value.ndim == 0]
    known += [name for p in program.parameters if not p.simplex for name in p.entry_names()]
    if name not in known:
        hint = did_you_mean(name, known, f"those are {listing(known, 30)}")
        raise OptionError(
            f"cannot vary `{name}`: it is not one number of a `const` or a `param` that can move "
            f"on its own; {hint}"
        )
    return ValueSweep(name, tuple(dict.fromkeys(points)))


def _points(text: str) -> list[float]:
    if ":" not in text:
        return [float(part) for part in text.strip("[] ").split(",")]
    low, high, count = text.split(":")
    if int(count) < 2:
        raise ValueError
    spaced = np.linspace(float(low), float(high), min(int(count), MOST_POINTS + 1))
    return [float(f"{x:.14g}") for x in spaced]


@dataclass(frozen=True)
class CaseDesign:
    scenarios: Sequence[str]  # the baseline first
    sweep: ValueSweep | None
    measure: Measurer

    @property
    def cases(self) -> list[Case]:
        points = (None, *(self.sweep.values if self.sweep else ()))
        return [(point, name) for point in points for name in self.scenarios]

    def describe(self, case: Case) -> str:
        point, name = case
        where = [] if name == BASELINE else [f"in scenario `{name}`"]
        if self.sweep and point is not None:
            where.append(f"at {self.sweep.name} = {point:g}")
        return " ".join(where)

    def models(self, model: ModelKind) -> dict[Case, ModelKind]:
        """Check every case's model, so that a faulty one is refused before any is solved."""
        found: dict[Case, ModelKind] = {}
        for point, name in self.cases:
            with self._naming((point, name)):
                if name != BASELINE:
                    base = found[point, BASELINE]
                    changed = base.set(scenario_named(base, name).changes)
                elif self.sweep and point is not None:
                    changed = self.sweep.at(model, point)
                else:
                    changed = model
                model.require_same_tables(changed)
                found[point, name] = changed
        return found

    def run(
        self, model: ModelKind, statistics: Collection[str], sampling: Sampling
    ) -> dict[Case, Measures | NotSolved]:
        """Measure each case, with the baseline's random numbers and at its starting states."""
        found: dict[Case, Measures | NotSolved] = {}
        start = None
        models = self.models(model)
        for case, changed in track(models.items(), len(models), "Solving scenarios"):
            try:
                with self._naming(case):
                    measures = self.measure(
                        changed,
                        statistics,
                        sampling,
                        start,
                        swept=case[0] is not None,
                        scenario=case[1] != BASELINE,
                    )
                    found[case] = measures
            except NotSolved as error:
                if start is None:
                    raise
                found[case] = error
            else:
                start = start or measures.start
                sampling = replace(sampling, agents=measures.agents)
        return found

    @contextmanager
    def _naming(self, case: Case) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            where = self.describe(case)
            if not where:
                raise
            named = [replace(d, message=f"{where}, {d.message}") for d in error.diagnostics]
            raise type(error)(named) from None


def unestimated(model: ModelKind, fit: Fit, given: Collection[str]) -> list[Diagnostic]:
    """Warn of the parameters that a fit's method held on its own, unless they are `given`."""
    unused = method_for(model, fit.method).held(model) if fit.method in method_names() else ()
    meant = {*given, *fit.options.get("fix", ())}
    held = [
        p.name
        for p in model.program.parameters
        if p.name in unused and p.name not in meant
        if any(entry in fit.fixed and entry not in meant for entry in p.entry_names())
    ]
    warning = (
        f"`{fit.method}` did not estimate {listing(held, 30)}, so these results take the fit's "
        "starting values for them as known. Give values with `--set`, or estimate by another method"
    )
    return [Diagnostic("not-estimated", warning, held)] if held else []


def scenario_named(model: ModelKind, name: str) -> Scenario:
    return next(scenario for scenario in model.program.scenarios if scenario.name == name)
