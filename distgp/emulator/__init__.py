"""Fitting an emulator, and using it."""
