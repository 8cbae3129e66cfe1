"""The choice under continuous shocks other than the logit's."""
