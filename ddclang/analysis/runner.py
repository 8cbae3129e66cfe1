"""Running numbered replications here or on a cluster, with or without a checkpoint."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from ddclang.analysis.checkpoint import Checkpoint, Study
from ddclang.analysis.cluster import Lost, connected, spread
from ddclang.diagnostics import Diagnostic
from ddclang.options import Placement
from ddclang.runtime.progress import track


def stream(seed: int, purpose: int, number: int) -> np.random.Generator:
    """Return one replication's random numbers. They do not depend on who runs it, or when."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, number)))


class Runner(ExitStack):
    """Use it in a `with` block. The cluster starts when there is first work for it.

    `study` describes the work, and is called only if there is a checkpoint.
    """

    def __init__(
        self, placement: Placement | None = None, study: Callable[[], Study] | None = None
    ) -> None:
        super().__init__()
        self._placement = placement or Placement()
        self._client = None
        folder = self._placement.checkpoint
        self._checkpoint = None if folder is None or study is None else Checkpoint(folder, study())
        self.resumed = 0
        self.push(self._on_exit)

    def _on_exit(self, error: type[BaseException] | None, *_: object) -> None:
        if error is KeyboardInterrupt and self._checkpoint:
            print(
                f"Interrupted. The finished replications are saved in {self._checkpoint.folder}: "
                "run the same command again to resume.",
                file=sys.stderr,
            )

    @property
    def warnings(self) -> list[Diagnostic]:
        if not self._checkpoint or not self._checkpoint.damaged:
            return []
        message = (
            f"{self._checkpoint.damaged:,} damaged files of the checkpoint were computed again"
        )
        return [Diagnostic("damaged-checkpoint", message)]

    def map(self, job: Callable[[int], Any], count: int, stage: str) -> list[Any]:
        """Return `job(0)`, `job(1)`… Each is plain JSON, or `Lost`. `stage` names their files."""
        checkpoint = self._checkpoint
        results = [checkpoint.load(stage, n) if checkpoint else None for n in range(count)]
        left = [number for number, result in enumerate(results) if result is None]
        self.resumed += count - len(left)
        for number, result in track(self._run(job, left), len(left), stage):
            results[number] = result
            if checkpoint and not isinstance(result, Lost):
                checkpoint.save(stage, number, result)
        return results

    def _run(self, job: Callable[[int], Any], numbers: list[int]) -> Iterator[tuple[int, Any]]:
        if not numbers or not (self._placement.workers or self._placement.scheduler):
            return ((number, job(number)) for number in numbers)
        self._client = self._client or self.enter_context(connected(self._placement))
        return spread(self._client, job, numbers)
