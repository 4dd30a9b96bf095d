"""Recorded drives through the runtime, their scores, and the gate on them."""
