"""Labelled data: opening files, the ensemble's schema, and the way to and from plain columns."""
