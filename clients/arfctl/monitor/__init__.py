"""A web page for watching and steering rigs."""
