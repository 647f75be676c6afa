"""Neural networks for regression, and their optimiser, on NumPy arrays alone."""
