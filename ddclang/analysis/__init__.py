"""What a user asks of a model: checks, fits, counterfactuals, profiles and Monte Carlo studies."""
