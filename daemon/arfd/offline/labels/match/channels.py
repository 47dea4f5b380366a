"""Decide which of an entry's channels a label belongs to."""

from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.model.spec import SOURCE
from arfd.arf.write.labels import default_channel
from arfd.errors import UsageError, shown, suggest
from arfd.offline.labels.model import BadLine, Label, LabelFile
from arfd.support.notices import Notices

_SIDES = {"left": "1", "l": "1", "right": "2", "r": "2"}


class ChannelFinder:
    def __init__(self, entry: Entry, option: str | None, notices: Notices) -> None:
        self._entry, self._notices = entry, notices
        self.default = default_channel(entry)
        self._by_name = {channel.name: channel for channel in entry.channels}
        self._option = [] if option is None else self._group(option)
        if option is not None and not self._option:
            hint = suggest(option, self._by_name)
            raise UsageError(f'Entry "{entry.name}" has no channel "{option}". {hint}')

    def _group(self, name: str) -> list[StoredChannel]:
        if name in self._by_name:
            return [self._by_name[name]]
        channels = self._entry.channels
        group = [channel for channel in channels if channel.is_named(name)]
        return group or list(filter(None, [self._among(channels, name)]))

    def _among(self, channels: list[StoredChannel], said: str) -> StoredChannel | None:
        if said in self._by_name:
            return self._by_name[said]
        said = _SIDES.get(said.lower(), said) if len(channels) == 2 else said
        if said.isdecimal() and len(said) < 9:
            return channels[int(said) - 1] if 0 < int(said) <= len(channels) else None
        return next((c for c in channels if c.name.casefold() == said.casefold()), None)

    def find(
        self, file: LabelFile, label: Label | None, in_name: str | None, several: bool
    ) -> StoredChannel | None:
        """Return the channel of a label, or None if nothing specifies one.

        `in_name` is the channel given by the audio file's name. `several` is whether the file's
        rows name different channels.
        """
        named = self._group(in_name) if in_name else []
        if named and self._option and not {c.name for c in named} & {c.name for c in self._option}:
            raise UsageError(f'{file.path} is named for channel "{in_name}". Leave out --channel.')
        given = (
            min(named, self._option, key=len) if named and self._option else named or self._option
        )
        if label is None or label.channel is None:
            chosen = given or (self._unstated(file, label) if label else [])
            if len(chosen) > 1 or (chosen and not given):
                self._notices.add(
                    f'The labels are on "{chosen[0].name}". --channel chooses another.'
                )
            return chosen[0] if chosen else None
        # A sorter numbers the probe's channels, and not the microphones before them.
        pool = given if len(given) > 1 else self._neural(file) or self._entry.channels
        found = self._among(pool, label.channel)
        if len(given) == 1:
            # An editor calls the only channel of its file 1, whichever that is here.
            is_alone = not several and (label.channel == "1" or found is None)
            if is_alone or (found and found.name == given[0].name):
                return given[0]
            fault = f'the channel is {shown(label.channel)}, but "{given[0].name}" was asked for.'
            raise BadLine(label.line, fault).at(file.path)
        if found is None and not several and self._means_first(label.channel):
            found = pool[0]
            self._notices.add(
                f'Took the channel {shown(label.channel)} to mean "{found.name}". Numbers count '
                "from 1."
            )
        if found is None and file.counts_from_zero and label.channel.isdecimal():
            fault = f"DAS counts channels from 0, so the last one here is {len(pool) - 1}."
            raise BadLine(label.line, fault).at(file.path)
        if found is None:
            raise BadLine(
                label.line,
                f'entry "{self._entry.name}" has no channel {shown(label.channel)}. Write a name, '
                f"or a number from 1 to {len(pool)}; or give the only one with --channel.",
            ).at(file.path)
        return found

    def _means_first(self, said: str) -> bool:
        """Return whether an unknown channel in a table should be taken as the first channel.

        That is so for "0". It is also so for any name if the entry was imported with one channel,
        since the import does not know what people call that channel.
        """
        is_only = len(self._entry.channels) == 1 and SOURCE in self._entry.attrs
        return said == "0" or (is_only and not said.isdecimal())

    def _neural(self, file: LabelFile) -> list[StoredChannel]:
        return [c for c in self._entry.channels if c.is_neural] if file.of_spikes else []

    def _unstated(self, file: LabelFile, label: Label) -> list[StoredChannel]:
        channels = self._entry.channels
        pool = self._neural(file) or channels
        counts = {(channel.rate, channel.timebase): channel.name for channel in reversed(pool)}
        if len(counts) > 1 and (file.of_spikes or (label.in_samples and label.start == label.stop)):
            choices = " or ".join(f'"{name}"' for name in sorted(counts.values())[:5])
            raise UsageError(
                f"The times in {file.path} may be counted on {choices} of entry "
                f'"{self._entry.name}", whose samples differ. Choose with --channel.'
            )
        if len(pool) < len(channels):
            return pool
        return [self.default] if len(counts) > 1 and label.in_samples else []
