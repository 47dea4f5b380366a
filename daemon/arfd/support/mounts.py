"""Find which file system a path is on, and whether the expected one is mounted."""

import errno
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

FSTAB = Path("/etc/fstab")
MOUNTED = Path("/proc/self/mountinfo")
# As in server:/srv, me@server:song, smb://server and \\server. A time like 10:30 is local.
_REMOTE = re.compile(r"([^/@]+@[^/:]+:|([\w.-]+|\[[\w:.]+\]):(?!\d)|\\\\)")


class NotMounted(OSError):
    def __init__(self, mount_point: str) -> None:
        super().__init__(errno.ENODEV, f"{mount_point} is not mounted")


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def mount_point(path: Path) -> str:
    """Return the mount point of the file system that the path is on, or would be on."""
    return next(str(folder) for folder in _real(path).parents if os.path.ismount(folder))


def unmounted(path: Path, mount_points: Iterable[str]) -> str | None:
    """Return the one of `mount_points` above the path that has nothing mounted, or None."""
    above = {str(folder) for folder in _real(path).parents}
    return next(
        (each for each in mount_points if each in above and not os.path.ismount(each)), None
    )


def require_mounted(path: Path, mount_points: Iterable[str]) -> None:
    if missing := unmounted(path, mount_points):
        raise NotMounted(missing)


def _rows(table: Path) -> list[list[str]]:
    with suppress(OSError):
        lines = table.read_text(errors="surrogateescape").splitlines()
        return [
            [re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), word) for word in words]
            for words in map(str.split, lines)
            if len(words) > 2 and not words[0].startswith("#")
        ]
    return []


def listed_but_absent() -> list[str]:
    """Return the mount points in fstab that have nothing mounted on them."""
    listed = (os.path.normpath(row[1]) for row in _rows(FSTAB) if row[1].startswith("/"))
    # systemd's ReadWritePaths binds a folder onto itself, whether or not its disk is there.
    rows = (row for row in _rows(MOUNTED) if row[3] == "/" or not row[4].endswith(row[3]))
    return sorted(
        each for each in set(listed) - {row[4] for row in rows} if not os.path.ismount(each)
    )


def is_in_memory(path: Path) -> bool:
    """Return whether a file is on a file system that a reboot empties."""
    with path.open("rb") as file:
        return kind_of(file.fileno()) in ("tmpfs", "ramfs")


def remote_fault(path: Path) -> str:
    """Return advice if the path names another computer, in rsync or Windows style, or else ""."""
    text = str(path)
    is_share = text.startswith("//") and not Path(*path.parts[:2]).is_dir()
    if not (is_share or _REMOTE.match(text)):
        return ""
    return (
        f"{text} names another computer, and arfd writes only to local folders. Mount the "
        "server's folder, with NFS, SMB or sshfs, and give the path at which it is mounted. For a "
        "local name with a colon, give its whole path."
    )


def kind_of(fd: int) -> str:
    """Return the type of the file system that an open file is on, or "" if it is not listed."""
    device = os.fstat(fd).st_dev
    number = f"{os.major(device)}:{os.minor(device)}"
    return next((row[row.index("-") + 1] for row in _rows(MOUNTED) if row[2] == number), "")
