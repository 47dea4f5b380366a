"""Stop the C library from slowing down work that allocates many large arrays."""

import numpy as np


def keep_freed_memory() -> None:
    """Make this process reuse up to 32 MB of freed memory.

    Until glibc has seen a large block freed, it returns freed memory to the system, and faults it
    in again for the next array. That would take a fifth of an export's time.
    """
    np.empty(16 << 20, np.uint8)
