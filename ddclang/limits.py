"""The sizes past which a model is refused, each with the option that raises it."""

from __future__ import annotations

from dataclasses import dataclass, fields

from ddclang.errors import OptionError


@dataclass(frozen=True)
class Limits:
    """Each field is a keyword of `ddclang.load` and, with dashes, a command-line option."""

    max_bytes: int = 1_000_000  # a model file; a table that it loads may be 100 times this
    max_depth: int = 100  # operations nested in one another, with `let` names written out
    max_terms: int = 200_000  # operations in the model, with `let` names and sums written out
    max_states: int = 20_000_000  # states, times the periods of a horizon

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, int) or value < 1:
                raise OptionError(f"{field.name} must be a whole number above 0, not {value!r}")
        if self.max_depth > 1000:
            raise OptionError("max_depth can be at most 1000. Use a table or `sum(… over …)`.")

    @property
    def max_cells(self) -> int:
        """The entries of the largest array that solving may build."""
        return 10 * self.max_states


def raise_with(field: str) -> str:
    return f"raise the limit with `--{field.replace('_', '-')}` (`{field}=` in Python)"
