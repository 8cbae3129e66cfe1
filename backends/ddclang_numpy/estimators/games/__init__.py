"""The estimators for games that rest on choice probabilities."""
