"""The language's own words, for highlighting and completion. Tests hold them to the grammar."""

from ddclang.syntax.explain import RESERVED as RESERVED
from ddclang.syntax.split import KEYWORDS as KEYWORDS

PREFIXES = ("hidden", "market")  # keywords that another follows
# Special only within the statements named.
MODIFIERS = {
    "simplex": ("param",),
    "symmetric": ("players",),
    "maximizes": ("static",),
    **dict.fromkeys(("bias", "sophisticated", "naive"), ("present",)),
    "when": ("stop", "inclusive"),
}
