"""Samples to ticks, and ticks to the windows that a model reads."""
