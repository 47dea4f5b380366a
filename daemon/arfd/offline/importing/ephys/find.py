"""Recognise electrophysiology files, and which of them make one recording. This needs no neo."""

import re
from dataclasses import dataclass
from pathlib import Path

SPIKEGLX_NAME = re.compile(
    r"(?P<run>.*)\.(?P<stream>imec\d*\.(?:ap|lf)|nidq|obx\d+\.obx)\.(?:bin|meta)", re.IGNORECASE
)
_OEBIN = "structure.oebin"


@dataclass(frozen=True)
class Member:
    """One of a recording's files."""

    format: str  # the module that reads it
    file: Path  # the file to pass to that module
    title: Path  # the same for all members: the recording's folder, entry name and ending
    shown: Path  # the file or folder that stands for the recording in messages


def recognize(path: Path, is_named: bool) -> list[Member]:
    """Return the members of a recording that this path stands for, or none if it is not ephys.

    `is_named` means that the user named the file. It may then be any file of a recording, and
    stands for all of them.
    """
    ending, folder = path.suffix.lower(), path.parent
    if ending in (".rhd", ".rhs", ".abf"):
        module, full = "abf" if ending == ".abf" else "intan", folder.resolve()
        if module == "intan" and path.stem.lower() == "info":
            return [Member(module, path, _title(full, ending), folder)]
        return [Member(module, path, full / path.name, path)]
    if ending == ".continuous":
        title = _title(_above_node(folder.resolve()), ending)
        title = folder.resolve() / title.name if _is_node(folder.resolve()) else title
        files = sorted(folder.glob(f"[!.]*{path.suffix}")) if is_named else [path]
        return [Member("openephys_legacy", file, title, folder) for file in files]
    if path.name == _OEBIN:
        full = folder.resolve()
        title = _title(full, ending)
        if re.fullmatch(r"experiment\d+", full.parent.name):
            node = full.parent.parent
            title = node / f"{_above_node(node).name}_{full.parent.name}_{title.name}"
        return [Member("openephys", path, title, folder)]
    if (found := SPIKEGLX_NAME.fullmatch(path.name)) and (is_named or ending == ".bin"):
        file, title = path.with_suffix(".bin"), spikeglx_folder(path) / f"{found['run']}.bin"
        return [Member("spikeglx", file, title, file)]
    if is_named and path.exists() and ending in (".dat", ".openephys", ".events"):
        heads = [folder / "info.rhd", folder / "info.rhs", *sorted(folder.glob("*.continuous"))[:1]]
        heads += [above / _OEBIN for above in path.absolute().parents[2:3]]
        return next((recognize(head, True) for head in heads if head.exists()), [])
    return []


def spikeglx_folder(path: Path) -> Path:
    """Return the gate's folder for a SpikeGLX file, which may be in a probe's subfolder of it."""
    folder = path.parent.resolve()
    return folder.parent if re.search(r"_imec\d+$", folder.name) else folder


def _title(folder: Path, ending: str) -> Path:
    return folder.parent / f"{folder.name}{ending}"


def _is_node(folder: Path) -> bool:
    return folder.name.startswith("Record Node")


def _above_node(folder: Path) -> Path:
    return folder.parent if _is_node(folder) else folder
