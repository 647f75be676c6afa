"""Scaled Vecchia: one Gaussian process, conditioned on near neighbours in a fitted geometry."""
