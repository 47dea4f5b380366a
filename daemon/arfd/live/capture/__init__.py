"""The kinds of device, and the process that copies one device's samples into its ring."""
