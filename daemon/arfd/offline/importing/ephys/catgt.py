"""Work out from a SpikeGLX file's `.meta` what CatGT did to the file."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_COMMAND_KEY = re.compile(r"catGTCmdline\d*")
# Version 2.2 retired these filters, and made the correction of the sample shifts the default.
_OLD_OPTIONS = {"-aphipass", "-aplopass", "-lfhipass", "-lflopass"}
_ORIGINAL_TIME = "fileCreateTime_original"


class Processing:
    """The CatGT passes that one file went through. An original SpikeGLX file has none."""

    def __init__(self, meta: Mapping[str, Any]) -> None:
        self._meta = meta
        self.commands = [meta[key].strip("<>") for key in meta if _COMMAND_KEY.fullmatch(key)]
        # Each command's values, by their options.
        self._passes = [dict(word.partition("=")[::2] for word in c.split()) for c in self.commands]
        self._runs = int(meta.get("catNRuns", 0))  # that `-supercat` joined, in a pass of its own

    @property
    def time_key(self) -> str:
        """The `.meta` key of the earliest time.

        Each pass moves `fileCreateTime` to `fileCreateTime_original`.
        """
        return _ORIGINAL_TIME if _ORIGINAL_TIME in self._meta else "fileCreateTime"

    @property
    def has_lost_time(self) -> bool:
        """Whether the time of the recording was overwritten, which a second pass does."""
        return self._runs > 0 or len(self._passes) > (_ORIGINAL_TIME in self._meta)

    @property
    def skipped_s(self) -> float:
        """The seconds that were cut from the recording's start."""
        return sum(float(options.get("-startsecs", 0)) for options in self._passes)

    @property
    def has_aligned_channels(self) -> bool:
        """Whether the channels were resampled to one instant, and so have no sample shifts left."""
        return any(
            "-tshift" in options or not options.keys() & {"-no_tshift", *_OLD_OPTIONS}
            for options in self._passes
        )

    def notices(self) -> Iterator[str]:
        """Yield a notice if CatGT joined the samples from several runs or files."""
        ranges = (self._meta.get(key, "0").split(",") for key in ("catGVals", "catTVals"))
        if self._runs > 1:
            yield (
                f"CatGT joined {self._runs:,} runs end to end, so every time of day after the "
                "first run is wrong. Import the runs themselves to have true times."
            )
        elif int(self._meta.get("catNFiles", 0)) > 1 or any(len(set(r)) > 1 for r in ranges):
            is_shortened = any("-zerofillmax" in options for options in self._passes)
            yield (
                "CatGT joined several files, and filled any gaps between them with made-up samples."
                + " It shortened long gaps, so times after those are too early." * is_shortened
            )
