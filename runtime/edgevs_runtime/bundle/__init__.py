"""A bundle: its manifest, and its folder on disk."""
