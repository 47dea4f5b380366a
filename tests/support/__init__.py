"""Code that tests and benchmarks share: the harness, rigs, virtual devices and sample files."""
