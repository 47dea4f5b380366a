"""Notices: sentences that tell the user what a command left out, assumed or doubted."""

from collections.abc import Iterator


class Notices:
    """Collects notices in order. A notice that is repeated, as for each entry, is kept once."""

    def __init__(self, *texts: str) -> None:
        self._texts = dict.fromkeys(texts)

    def add(self, *texts: str) -> None:
        self._texts |= dict.fromkeys(texts)

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)

    def __len__(self) -> int:
        return len(self._texts)
