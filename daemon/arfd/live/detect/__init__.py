"""The detect process, which runs the detectors on the rings and serves the publish socket."""
