"""Name the datasets of an imported entry."""

import re

from arfd.arf.model import spec


class DatasetNames:
    """Makes dataset names that are unique, and safe in a path and in a shell.

    The label A-7 becomes A_007, which `--channel A` selects with the rest of its set.
    """

    def __init__(self) -> None:
        self._taken = set(spec.RESERVED_NAMES)

    def new(self, device: str, label: str) -> str:
        numbered = re.fullmatch(r"(.*?)([0-9]{1,6})", label.strip())
        stem = _safe(numbered[1] if numbered else label)
        if f"_{_safe(device)}".lower().endswith(f"_{stem}".lower()):  # imec0.ap has AP0
            stem = ""
        name = "_".join(filter(None, [_safe(device), stem])) or "ch"
        if f"{name}_".startswith(spec.PREFIX):
            name = f"ch_{name}"
        number = f"_{int(numbered[2]):03}" if numbered else ""
        # `copy` goes before the number, so that a second probe with the same labels is its own set.
        distinct, copy = name + number, 1
        while distinct.lower() in self._taken:
            copy += 1
            distinct = f"{name}_{copy}{number}"
        self._taken.add(distinct.lower())
        return distinct


def _safe(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text).strip("_")[:80]
