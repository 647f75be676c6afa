"""Local Gaussian processes: a small design, and its own parameters, around each point."""
