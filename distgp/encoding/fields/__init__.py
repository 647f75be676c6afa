"""Outputs with cells: their basis, its truncation error, and the way back from its weights."""
