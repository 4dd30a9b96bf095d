"""Ticks to readings. Replay, the daemon and `Runtime` all go through here."""
