"""A panel's log-likelihood, term by term."""
