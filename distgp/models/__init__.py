"""Models of an output's columns, and the models that wrap other models."""
