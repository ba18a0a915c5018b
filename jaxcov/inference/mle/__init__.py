"""Point estimates: maximum likelihood, and least squares on variograms."""
