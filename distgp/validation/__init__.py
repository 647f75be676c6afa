"""Held-out errors, and the error bars that they calibrate, for every method."""
