"""Report the renditions that are only in a file's log, and in no `feedback` table."""

from arfd.arf.model import spec
from arfd.arf.read.reader import ArfReader
from arfd.support.text import count


def unstored_notices(arf: ArfReader) -> list[str]:
    """Return a notice if a rule judged anything while no entry was open."""
    lines = sum(row["message"].startswith(spec.RENDITION_LINE) for row in arf.table(spec.LOG))
    if not lines:
        return []
    return [f"{arf.path}: left out {count(lines, 'rendition')} outside every entry. See its log."]
