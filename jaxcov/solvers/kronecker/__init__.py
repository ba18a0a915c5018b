"""The exact solver for separable models on a product of point sets."""
