"""File formats, to and from a table of columns."""
