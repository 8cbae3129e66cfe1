"""Text to a tree with spans."""

from ddclang.syntax.parser import parse_expression, parse_statements

__all__ = ["parse_expression", "parse_statements"]
