"""Report the labels, units and trials that `--replace` removes."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Literal

from numpy.typing import NDArray

from arfd.arf.model.dataset import Dataset
from arfd.arf.read.attrs import plain
from arfd.arf.read.reader import ArfReader, text
from arfd.arf.write.labels import LabelChange
from arfd.support.text import count, first_few, natural_order

LabelKind = Literal["unit", "trial", "label"]


def label_kind(labels: Dataset) -> LabelKind:
    return "unit" if labels.holds_units else "trial" if labels.is_trials else "label"


def removed_notices(arf: ArfReader, changes: Sequence[LabelChange]) -> Iterator[str]:
    """Yield a sentence each for the units, trials and other labels that the changes remove."""
    removed: dict[LabelKind, Counter[tuple[str, str]]] = defaultdict(Counter)  # by dataset and name
    entries: dict[str, set[str]] = defaultdict(set)
    for change in changes:
        if change.loses_labels and (old := change.old) and old.is_events:
            kind = label_kind(old)
            rows = arf.read(change.entry, old.name)
            gone = _gone(old, rows, change.rows) if kind == "label" else _names(old, rows)
            for name, number in gone.items():
                removed[kind][old.name, name] += number
                entries[kind].add(change.entry)
    for kind, each in removed.items():
        datasets = first_few([*dict.fromkeys(dataset for dataset, _ in each)])
        names = sorted({name[:30] for _, name in each if name}, key=natural_order)
        rows_text = count(each.total(), "earlier spike" if kind == "unit" else f"earlier {kind}")
        whose = f" of {count(len(each), 'unit')}" if kind == "unit" else ""
        listed = f" ({first_few(names)})" if names else ""
        where = f"{count(len(entries[kind]), 'entry', 'entries')}, in {datasets}"
        yield f"Removed {rows_text}{whose}{listed} from {where}."


def _names(dataset: Dataset, rows: NDArray[Any]) -> Counter[str]:
    if (field := dataset.name_field) is None or rows[field].ndim > 1:
        return Counter({"": len(rows)})
    return Counter({text(name): number for name, number in Counter(rows[field].tolist()).items()})


def _gone(dataset: Dataset, old: NDArray[Any], new: NDArray[Any]) -> Counter[str]:
    """Count, by name, the old labels that are not among the new labels unchanged."""
    fields = [name for name in ("name", "start", "stop") if name in dataset.fields]
    if "name" not in fields or not set(fields) <= set(new.dtype.names or ()):
        return _names(dataset, old)
    before, after = (
        Counter(zip(*(map(str, plain(rows[f])) for f in fields), strict=True))
        for rows in (old, new)
    )
    return Counter(label[0] for label in (before - after).elements())
