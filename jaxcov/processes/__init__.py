"""Random fields as NumPyro distributions, with conditioning and prediction."""
