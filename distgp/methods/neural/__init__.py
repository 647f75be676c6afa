"""Gaussian processes whose kernel a neural network learns."""
