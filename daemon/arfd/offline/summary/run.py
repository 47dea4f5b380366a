"""Get each file's tally from the cache, or else by reading the file."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from arfd.arf.cache import CachedResult, prune
from arfd.errors import ArfdError
from arfd.offline.summary.totals import FileTally
from arfd.support.progress import Progress


def tally_files(
    files: Sequence[Path], per: str, events: str | None, progress: Progress
) -> list[FileTally | ArfdError]:
    """Return each file's tally, or why it could not be read."""
    found: dict[Path, FileTally | ArfdError] = {}
    unread: dict[Path, CachedResult[FileTally]] = {}
    for path in files:
        # The name, which a link can change, stands in for an animal that is not stated.
        cached = CachedResult[FileTally](path, ascii(("summary", path.name, per, events)))
        if (tally := cached.load()) and tally.is_local:
            found[path] = replace(tally, path=path)
        else:
            unread[path] = cached
    if unread:
        for path, outcome in zip(unread, _read(list(unread), per, events, progress), strict=True):
            found[path] = outcome
            if isinstance(outcome, FileTally):
                unread[path].save(outcome)
        prune()
    return [found[path] for path in files]


def _read(
    files: list[Path], per: str, events: str | None, progress: Progress
) -> Iterator[FileTally | ArfdError]:
    # Importing these takes longer than a month's summary from the cache.
    from arfd.arf.parallel import each_file
    from arfd.offline.summary.tally import tally_file

    return each_file(partial(tally_file, per, events), files, progress)
