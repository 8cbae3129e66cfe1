"""Columns that a file lacks, worked out from those that it has."""
