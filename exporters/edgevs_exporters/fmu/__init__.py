"""A co-simulation FMU of FMI 2.0, around the C library for control units."""
