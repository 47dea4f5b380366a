"""The range of sampling rates at which sound can be measured.

This is separate from `frames.py`, so that checking a rate does not load scipy.
"""

SOUND_RATES_HZ = (4000, 2_000_000)
