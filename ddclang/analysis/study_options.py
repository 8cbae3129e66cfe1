"""The options of work that repeats an estimate, and of what is inferred from one."""

from __future__ import annotations

import os
from dataclasses import dataclass

from ddclang.errors import OptionError
from ddclang.options import whole_number

REPS = 100
BOOTSTRAP_REPS = 200
MOST_REPS = 1_000_000


@dataclass(frozen=True)
class Placement:
    """Where the work runs and is kept. None of it changes a result."""

    workers: int | None = None
    scheduler: str | None = None
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole_number(self.workers, "workers", most=max(16, 4 * (os.cpu_count() or 1)))
            if self.scheduler is not None:
                raise OptionError("`workers` starts a cluster and `scheduler` joins one: give one")
        if not isinstance(self.scheduler, str | None) or self.scheduler == "":
            raise OptionError("`scheduler` takes an address, such as `tcp://127.0.0.1:8786`")
        if not isinstance(self.checkpoint, str | os.PathLike | None) or self.checkpoint == "":
            raise OptionError(f"`checkpoint` takes a folder's name, not {self.checkpoint!r}")


@dataclass(frozen=True)
class Repeats:
    reps: int | None = None  # of the bootstrap
    starts: int = 1

    def __post_init__(self) -> None:
        if self.reps is not None:
            whole_number(self.reps, "reps", least=2, most=MOST_REPS)
        whole_number(self.starts, "starts", most=MOST_REPS)


@dataclass(frozen=True)
class Questions:
    """What to report with a fit. Each of `wald` is one test, of restrictions between commas."""

    level: float | None = None
    wald: tuple[str, ...] = ()
    delta: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        from ddclang.results.inference import critical

        if self.level is not None:
            critical(self.level)
        for option in ("wald", "delta"):
            given = getattr(self, option) or ()
            items = tuple(given) if isinstance(given, list | tuple) else (given,)
            if not all(isinstance(item, str) for item in items):
                raise OptionError(f"`{option}` takes text. Give a function to `fit.{option}`")
            object.__setattr__(self, option, items)
