"""The rates at which sound is measured. Apart from `frames.py`, so that a check needs no scipy."""

SOUND_RATES_HZ = (4000, 2_000_000)
