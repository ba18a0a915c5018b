"""The Whittle likelihood, which takes Fourier coefficients to be independent."""
