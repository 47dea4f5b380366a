"""The values of `--per`, which says what one row of a table stands for.

This module imports nothing heavy, since `arfd --help` needs it.
"""

from enum import StrEnum


class Per(StrEnum):
    EVENT = "event"
    ENTRY = "entry"
    STIMULUS = "stimulus"
