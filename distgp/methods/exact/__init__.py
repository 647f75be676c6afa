"""Exact Gaussian processes of several structures, averaged, for up to a few thousand runs."""
