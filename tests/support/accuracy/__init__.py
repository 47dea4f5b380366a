"""Score the detectors on real recordings. Tests check minimum scores, and benchmarks print all."""
