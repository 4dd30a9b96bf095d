"""Whether this machine is ready, and how fast it is."""
