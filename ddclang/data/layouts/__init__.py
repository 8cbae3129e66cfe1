"""From a table of columns to a panel: which rows are whose, and when."""
