"""How well the detectors do on real recordings. Tests set a floor; benchmarks print it all."""
