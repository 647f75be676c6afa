"""Readers of the files that people keep their runs in. `formats` lists them by suffix."""
