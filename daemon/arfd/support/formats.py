"""The sample formats that a device can have."""

from typing import Literal

import numpy as np

Format = Literal["int16", "int24", "int32", "float32"]

STORED_AS: dict[str, str] = {"int16": "<i2", "int24": "<i4", "int32": "<i4", "float32": "<f4"}
FULL_SCALE: dict[str, float] = {"int16": 2**15, "int24": 2**23, "int32": 2**31, "float32": 1.0}


def widen_int24(data: memoryview) -> memoryview:
    """Return packed 24-bit samples, right-justified in 32 bits."""
    wide = np.zeros((len(data) // 3, 4), np.uint8)
    wide[:, 1:] = np.frombuffer(data, np.uint8).reshape(-1, 3)
    return memoryview(wide.view("<i4") >> 8).cast("B")
