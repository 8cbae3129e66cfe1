"""What the data say of each agent's hidden traits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ddclang.runtime.lazy import pd
from ddclang.typing import Floats


@dataclass(frozen=True, eq=False)
class Posterior:
    ids: Any
    columns: Mapping[str, Floats]  # by agent

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(dict(self.columns), pd.Index(self.ids, name="id"), copy=True)
