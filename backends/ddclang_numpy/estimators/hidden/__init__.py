"""The likelihood of models with hidden states."""
