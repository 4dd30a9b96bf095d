"""Frames, the signals in them, and the databases that describe both."""
