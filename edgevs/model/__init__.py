"""The transformer, its settings and wiring, and a stored model."""
