"""`arfd edit`: correct the metadata and the probe geometry in stored files."""
