"""Whole ticks in C, on the native engine. The Python beside this folder is the reference, and serves otherwise."""
