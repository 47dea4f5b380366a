"""What is checked and prepared before a run, or before a reload: devices, disks and sounds."""
