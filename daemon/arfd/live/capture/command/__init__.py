"""The `command` kind of device: a program that writes frames to its standard output."""
