"""The publish socket and its topics. The detect process runs them, or else the supervisor."""
