"""Read a TOML configuration file into a validated `Rig`."""
