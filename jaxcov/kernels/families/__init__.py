"""The built-in covariance models, a family a file."""
