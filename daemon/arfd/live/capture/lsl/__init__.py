"""A stream of Lab Streaming Layer (LSL) as a device."""
