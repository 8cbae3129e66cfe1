"""The sizes past which a model is refused, each with the option that raises it."""

from __future__ import annotations

from dataclasses import dataclass

from ddclang.errors import OptionError
from ddclang.flags import flag
from ddclang.options import OptionGroup, whole_option


@dataclass(frozen=True)
class Limits(OptionGroup):
    """The keywords of `ddclang.load`.

    Operations are counted with `let` names and sums written out, and states over all the periods
    of a horizon. A table that a model loads may be 100 times `max_bytes`.
    """

    max_bytes: int = whole_option(1_000_000, "N", "Limit on the file's size.")
    max_depth: int = whole_option(100, "N", "Limit on nesting.")
    max_terms: int = whole_option(200_000, "N", "Limit on operations.")
    max_states: int = whole_option(20_000_000, "N", "Limit on states.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_depth > 1000:
            raise OptionError("`--max-depth` can be at most 1000. Use a table or `sum(… over …)`.")

    @property
    def max_cells(self) -> int:
        """The entries of the largest array that solving may build."""
        return 10 * self.max_states


def raise_with(limit: str) -> str:
    return f"raise the limit with `{flag(limit)}`"
