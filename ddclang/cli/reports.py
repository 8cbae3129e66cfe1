"""The commands that report on a model: `show` and `counterfactual`."""

COMMANDS = ()
