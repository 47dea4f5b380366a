"""Match each label file, by its name, to one of the ARF files in a folder."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from arfd.arf.isolate import isolated
from arfd.arf.read.find import arf_files
from arfd.arf.read.reader import ArfReader
from arfd.errors import UsageError
from arfd.offline.labels.match.entries import EntryFinder, keys_in
from arfd.support.progress import Progress, unshown


def _keys(path: Path) -> set[str]:
    with ArfReader(path) as arf:
        return EntryFinder(arf, unshown).keys


def by_arf_file(
    folder: Path, sources: Sequence[Path], progress: Progress
) -> dict[Path, list[Path]]:
    """Return the label files grouped by the ARF file that has their entry.

    Raise UsageError unless each label file matches exactly one ARF file.
    """
    wanted = {key for source in sources for key in keys_in(source.name)}
    files, owners = arf_files([folder]), defaultdict(list)
    for done, path in enumerate(files):
        progress("Reading entries", done, len(files))
        for key in isolated(_keys, path) & wanted:
            owners[key].append(path)
    found: dict[Path, list[Path]] = {path: [] for path in files}
    for source in sources:
        fitting = next((owners[key] for key in keys_in(source.name) if key in owners), [])
        if len(fitting) != 1:
            where = f"both {fitting[0]} and {fitting[1]}" if fitting else f"no file in {folder}"
            raise UsageError(
                f"By its name, {source} matches {where}. Leave it out, and give it with its own "
                "ARF file. Nothing was changed."
            )
        found[fitting[0]].append(source)
    return {path: own for path, own in found.items() if own}
