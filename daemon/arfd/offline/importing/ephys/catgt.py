"""What CatGT did to a SpikeGLX file, as its `.meta` tells."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_COMMAND_KEY = re.compile(r"catGTCmdline\d*")
_START = re.compile(r"-startsecs=(\d+\.?\d*|\.\d+)")
# Version 2.2 retired these filters, and made the correction of the sample shifts the default.
_OLD_OPTION = re.compile(r"-(ap|lf)(hi|lo)pass")


class Processing:
    """CatGT's passes over one file. There are none over a file as SpikeGLX wrote it."""

    def __init__(self, meta: Mapping[str, Any]) -> None:
        self._meta = meta
        self.commands = [meta[key].strip("<>") for key in meta if _COMMAND_KEY.fullmatch(key)]
        self._runs = int(meta.get("catNRuns", 0))  # that `-supercat` joined, in a pass of its own

    @property
    def time_key(self) -> str:
        """The key of the earliest time. Each pass moves `fileCreateTime` there."""
        original = "fileCreateTime_original"
        return original if original in self._meta else "fileCreateTime"

    @property
    def has_lost_time(self) -> bool:
        """Whether a second pass has overwritten the time of the recording."""
        return self._runs > 0 or len(self.commands) > 1

    @property
    def skipped_s(self) -> float:
        """The seconds that were cut from the recording's start."""
        return sum(float(found[1]) for found in map(_START.search, self.commands) if found)

    @property
    def has_aligned_channels(self) -> bool:
        """Whether the channels were resampled to one instant, and so have no sample shifts left."""
        return any(
            "-tshift" in command or not ("-no_tshift" in command or _OLD_OPTION.search(command))
            for command in self.commands
        )

    def notices(self) -> Iterator[str]:
        """Yield what makes the samples other than an unbroken recording."""
        ranges = (self._meta.get(key, "0").split(",") for key in ("catGVals", "catTVals"))
        if self._runs > 1:
            yield (
                f"CatGT joined {self._runs:,} runs end to end, so every time of day after the "
                "first run is wrong. Import the runs themselves to have true times."
            )
        elif int(self._meta.get("catNFiles", 0)) > 1 or any(len(set(r)) > 1 for r in ranges):
            is_shortened = any("-zerofillmax" in command for command in self.commands)
            yield (
                "CatGT joined several files, and filled any gaps between them with made-up samples."
                + " It shortened long gaps, so times after those are too early." * is_shortened
            )
