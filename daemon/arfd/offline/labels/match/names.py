"""The names that a row of a table of IDs gives to its event or entry."""

import unicodedata

from arfd.arf.model.entry import Entry
from arfd.errors import shown
from arfd.offline.labels.model import BadLine, Prediction, checked_name
from arfd.tables import hierarchy


def _same(one: str, other: str) -> bool:
    """Apart from what reading a table does to spaces and accents."""
    return len({tuple(unicodedata.normalize("NFC", text).split()) for text in (one, other)}) == 1


class NameReader:
    def __init__(self, entry: Entry) -> None:
        channels = (channel.name for channel in entry.channels)
        # What else the levels of a class can be.
        self._context = {entry.name, *entry.datasets, *channels, *entry.text_metadata.values()}

    def names(
        self, row: Prediction, old: str, placeholder: str, by_class: bool = True
    ) -> list[str]:
        """`old` is the stored name. An export writes `placeholder` for none, which gives "".

        Without `by_class`, the class may be made of other fields, and says nothing of the name.
        """
        said = [old] if row.name and _same(row.name, old) and not row.whole else self._decoded(row)
        edits = [row.label_cell] if row.label_cell else []
        if row.class_cell and by_class:
            levels: tuple[str, ...] = (row.class_cell,)
            if row.class_cell not in (row.name, old, *self._context):
                levels = hierarchy.decode(row.class_cell) or levels
            edits += (level for level in levels if level not in self._context)
        edits = [e for e in edits if not any(_same(e, n) for n in (*said, old, placeholder))]
        if edits:
            if len(edits) > 1 or not set(said) <= {old, placeholder}:
                both = f"{shown(edits[0])} and {shown([row.name, *edits[1:]][-1])}"
                raise BadLine(row.line, f"the label is both {both}. Choose with --column.")
            said = edits
        return [old if _same(n, old) else "" if n == placeholder else n for n in said]

    def _decoded(self, row: Prediction) -> list[str]:
        """A level of each class that `arfd export` made, and any other label as it is.

        `bu38@bu38.a` can be nothing else. `bu38.a` is one if the entry has the attribute bu38.
        """
        if not (row.name and row.coded):
            return [row.name] if row.name else []
        labels = row.name.split("@")
        leaves = hierarchy.leaves(labels)
        paths = [path for leaf in leaves if (path := hierarchy.decode(leaf))]
        if len(paths) < len(leaves) or any(len(path) <= row.level for path in paths):
            return [row.name]
        if len(labels) > 1:
            is_closed = set(labels) == set(hierarchy.join(leaves).split("@"))
            ours = is_closed and (row.whole or "." in row.name)
        else:  # one level is its own name, unless it holds an escape such as xx3F
            ours = row.level >= 0 or set(paths[0][:-1]) <= self._context
        found = (checked_name(row.line, path[row.level]) for path in paths)
        return list(dict.fromkeys(found)) if ours else [row.name]
