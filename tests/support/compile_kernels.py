"""Compile the kernels that many tests use into the cache, so that each worker need not."""

from arfd.detectors.kinds import build_detector, parse_settings

RATE = 32_000

if __name__ == "__main__":
    for kind in ("edges", "sound", "song", "spikes"):
        for dtype in ("i2", "f4"):
            build_detector(parse_settings(kind, {}, RATE), RATE, dtype, [0], [1.0], 1.0)
