"""GMM on market shares."""
