"""Send the page the sounds that `arfd group` has sorted, and store the names given to them."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from arfd.arf.cache import CachedResult, prune
from arfd.arf.isolate import isolated
from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.labels import adding
from arfd.arf.write.store import ArfFile
from arfd.errors import ArfdError
from arfd.offline.view.labels import ChannelLabels, read_labels, why_locked
from arfd.offline.view.naming import Naming, standings, with_names
from arfd.offline.view.requests import FileRequest, Label, NamingRequest


@dataclass(frozen=True)
class _Grouped:
    """One channel's grouped sounds in one entry."""

    dataset: Dataset
    sounds: list[Label]  # each is named for its group
    labels: ChannelLabels

    @property
    def grouping(self) -> str:
        return str(self.dataset.attrs[spec.GROUPING])

    @property
    def last(self) -> Naming | None:
        with suppress(msgspec.DecodeError):
            found = msgspec.json.decode(str(self.dataset.attrs.get(spec.NAMING)), type=Naming)
            return found if len(found.names) == len(self.sounds) else None
        return None


def _read(arf: ArfReader, names: Iterable[str]) -> Iterator[_Grouped]:
    for entry in (arf.entry(name, allow_open=True) for name in names):
        for dataset in (each for each in entry.event_datasets() if spec.GROUPING in each.attrs):
            for channel in (each for each in entry.channels if each.name == entry.owner(dataset)):
                labels = ChannelLabels.read(arf, entry, channel)
                yield _Grouped(dataset, read_labels(arf, entry, dataset), labels)


def _describe(each: _Grouped) -> dict[str, Any]:
    entry, channel, last = each.labels.entry, each.labels.channel, each.last
    return {
        "grouping": each.grouping,
        "animal": spec.animal_in(entry.text_metadata),
        "entry": entry.name,
        "channel": channel.name,
        "rate": channel.rate,
        "sounds": each.sounds,
        "names": last and last.names,
        "groups": last.groups if last and last.grouping == each.grouping else None,
        "own_names": [found.own_name for found in standings(each.sounds, each.labels.labels, last)],
    }


def list_groups(arf: ArfReader, _: FileRequest) -> msgspec.Raw:
    """Return an item for each entry and channel that has grouped sounds, as JSON."""
    cached = CachedResult[bytes](arf.path, "groups")
    if (found := cached.load()) is None:
        described = [_describe(each) for each in _read(arf, arf.likely_entries()) if each.sounds]
        cached.save(found := msgspec.json.encode(described))
        prune()
    return msgspec.Raw(found)


def name_groups(arf: ArfReader, request: NamingRequest) -> list[list[str | None]]:
    """Store the names as labels, in one commit. Return each item's `own_names`."""
    if reason := why_locked(arf):
        raise ArfdError(reason)
    return isolated(partial(_store, request), arf.path, changes=arf.path)


def _store(request: NamingRequest, path: Path) -> list[list[str | None]]:
    with ArfFile(path) as store:
        with ArfReader(path, lazily=True) as arf:
            read = _read(arf, dict.fromkeys(item.entry for item in request.items))
            found = {(e.labels.entry.name, e.labels.channel.name, e.grouping): e for e in read}
        own_names = []
        for item in request.items:
            each = found.pop((item.entry, item.channel, request.grouping), None)
            if each is None or len(each.sounds) != len(item.names):
                raise ArfdError(f"{path} has been grouped again. Reload the page.")
            old, last = each.labels, each.last
            if (last and last.names) not in (item.names, *item.known):
                raise ArfdError(
                    f"The groups of {path} have been named in another tab. Reload the page."
                )
            if old.locked:
                raise ArfdError(f'Entry "{item.entry}" of {path}: {old.locked}')
            labels, naming = with_names(each.sounds, old.labels, last, item.names)
            naming = Naming(naming.names, naming.kept, request.grouping, item.groups)
            if labels != old.labels:
                old.replace(store, old.rows_of(labels))
            if naming != last:
                with adding(store, "names"):
                    text = msgspec.json.encode(naming).decode()
                    store.entry(item.entry).column(each.dataset.name).set_text(spec.NAMING, text)
            own_names.append([own for _, own in standings(each.sounds, old.labels, last)])
    return own_names
