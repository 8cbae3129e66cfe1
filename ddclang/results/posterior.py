"""What the data say of each agent's hidden type."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ddclang.runtime.lazy import pd
from ddclang.typing import Floats


@dataclass(frozen=True, eq=False)
class Posterior:
    ids: Any
    types: Sequence[str]
    probabilities: Floats  # by (agent, type)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(
            self.probabilities, pd.Index(self.ids, name="id"), self.types, copy=True
        )
