"""A web page for watching and controlling rigs."""
