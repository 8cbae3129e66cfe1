"""What a model's text means, apart from its layout."""

from dataclasses import fields

from ddclang.errors import Source
from ddclang.limits import Limits
from ddclang.syntax import parse_statements, tree


def meaning(text):
    """Return the syntax tree with no spans."""
    statements, errors = parse_statements(Source("m.ddc", text), Limits())
    assert not errors, errors[0]
    return _bare(tuple(statements))


def _bare(item):
    if isinstance(item, tree.Node):
        return type(item), *(_bare(getattr(item, field.name)) for field in fields(item)[1:])
    return tuple(map(_bare, item)) if isinstance(item, tuple) else item
