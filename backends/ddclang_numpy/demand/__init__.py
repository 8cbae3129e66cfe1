"""Choice among many products."""
