"""A simulated electric car, for the demo, the tests and the benchmarks. Nothing of it was measured on a real one."""
