"""What a table's row is. This loads nothing heavy, since `arfd --help` needs it."""

from enum import StrEnum


class Per(StrEnum):
    EVENT = "event"
    ENTRY = "entry"
    STIMULUS = "stimulus"
