"""Keeping the C library from slowing down work that makes many large arrays."""

import numpy as np


def keep_freed_memory() -> None:
    """Have this process reuse up to 32 MB of freed memory.

    glibc hands freed memory back to the system, and faults it in again for the next array, until
    it has seen a large one freed. That would be a fifth of an export's time.
    """
    np.empty(16 << 20, np.uint8)
