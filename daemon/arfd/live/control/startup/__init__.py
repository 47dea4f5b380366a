"""Check and prepare the devices, disks and sounds before a run or a reload."""
