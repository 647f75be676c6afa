"""Readers of the files that people keep their runs in."""
