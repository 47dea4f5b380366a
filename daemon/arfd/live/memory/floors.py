"""Notice a microphone whose level has fallen far below its usual noise floor.

When its cable or its power fails, the converter's noise remains, which is not digital silence. This
module uses no ring or clock.
"""

import math

import msgspec

QUIET_S = 120.0

_WINDOW_S = 10.0
_REMEMBERED_S = 24 * 3600.0
# This detects a fall of 30 dB. It is less than 30 because the floor is learned from the quietest
# moments, but is compared with the loudest moment of a window.
_UNDER_DB = 27.0


class Floor(msgspec.Struct, array_like=True):
    """One microphone's usual noise floor and recent levels, as RMS in dB from full scale."""

    usual_db: float = 0.0  # the mean of each window's lowest level, leaving out quiet windows
    learned_s: float = 0.0
    quiet_s: float = 0.0  # for how long every level has been far under that
    last_db: float | None = None  # the last window's lowest, until this one proves not quiet
    window_s: float = 0.0
    lowest_db: float = math.inf
    highest_db: float = -math.inf

    @property
    def has_fallen(self) -> bool:
        return self.quiet_s >= QUIET_S

    def add(self, level_db: float, seconds: float) -> None:
        """Add one measurement of the level, which represents that many seconds."""
        self.lowest_db, self.highest_db = (
            min(self.lowest_db, level_db),
            max(self.highest_db, level_db),
        )
        self.window_s += seconds
        if self.window_s < _WINDOW_S:
            return
        if self.learned_s and self.highest_db < self.usual_db - _UNDER_DB:
            self.quiet_s, self.last_db = self.quiet_s + self.window_s, None
        else:
            # Do not learn from the windows in which the microphone fails or comes back: their
            # lowest level is not the microphone's.
            learned_db = self.last_db if self.learned_s else self.lowest_db
            if learned_db is not None:
                self.learned_s = min(self.learned_s + _WINDOW_S, _REMEMBERED_S)
                self.usual_db += (learned_db - self.usual_db) * _WINDOW_S / self.learned_s
            self.quiet_s, self.last_db = 0.0, None if self.has_fallen else self.lowest_db
        self.window_s, self.lowest_db, self.highest_db = 0.0, math.inf, -math.inf


Floors = dict[str, Floor]  # by the channel, its input, and its device's format and source
