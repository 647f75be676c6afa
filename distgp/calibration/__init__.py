"""Which parameters agree with measurements: their posterior, its mode, and history matching."""
