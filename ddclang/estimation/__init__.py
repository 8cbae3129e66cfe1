"""What all estimators share: the likelihood, GMM, covariances and identification."""
