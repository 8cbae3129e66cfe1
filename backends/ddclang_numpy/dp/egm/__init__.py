"""The endogenous grid method, for a model with the shape of `ir.structure.saving`."""
