"""One of many estimates, reduced to its numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.typing import Floats

UNDECIDED = ("no-finite-estimate", "not-identified")  # the codes of estimates that mean nothing
BIASED = ("first-stage-bias", "rare-choices")  # and of those that are apt to be biased


@dataclass(frozen=True)
class Run:
    """An entry that the data leave undecided is None in `theta`."""

    failure: str | None = None  # why it gave no estimate, or did not converge
    raised: bool = False  # it stopped with an error
    theta: Sequence[float | None] = ()
    errors: Sequence[float | None] = ()
    merit: float | None = None  # the objective, signed so that higher is better
    iterations: int = 0
    seconds: float = 0.0
    warnings: Sequence[str] = field(default_factory=list)
    precision: float = 1e-3  # of the search, in standard errors

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", [Diagnostic.of(each) for each in self.warnings])

    def to_dict(self) -> dict[str, Any]:
        """Return the run as JSON, with its warnings' codes. `Run(**saved)` gives it back."""
        warnings = [Diagnostic.of(each).to_dict() for each in self.warnings]
        return {**vars(self), "warnings": warnings}

    @property
    def converged(self) -> bool:
        return self.failure is None

    @property
    def point(self) -> Floats:
        return np.array(self.theta, dtype=float)

    def agrees(self, other: Run, within: float = 0.0) -> bool:
        """Say whether both converged, to four digits or `within` some standard errors.

        They are never asked to be closer than the search's `precision`.
        """
        if not (self.converged and other.converged):
            return False
        errors = np.array(self.errors, dtype=float)
        room = np.fmax(1e-4 * np.abs(self.point) + 1e-6, max(within, self.precision) * errors)
        near = np.abs(self.point - other.point) <= room
        return bool((near | (np.isnan(self.point) & np.isnan(other.point))).all())


def best_run(runs: Sequence[Run]) -> int | None:
    """Return the first converged run to reach the best objective, or else the commonest point."""
    done = [k for k, run in enumerate(runs) if run.converged]
    if not done:
        return None
    merits = [merit for k in done if (merit := runs[k].merit) is not None]
    if len(merits) < len(done):
        return max(done, key=lambda k: sum(map(runs[k].agrees, runs)))
    top = runs[done[int(np.argmax(merits))]]
    return next(k for k in done if runs[k].agrees(top))


def reasons(runs: Iterable[Run], most: int = 3) -> str:
    """Return the commonest failures, with their counts. Numbers do not tell two of them apart."""
    failures = [run.failure for run in runs if run.failure is not None]
    kinds = ["".join(c for c in text if not c.isdigit())[:50] for text in failures]
    counted = Counter(kinds).most_common()
    shown = [f"{n:,} × {failures[kinds.index(kind)].rstrip('.')}" for kind, n in counted[:most]]
    return "; ".join([*shown, *(["and others"] if len(counted) > most else [])])
