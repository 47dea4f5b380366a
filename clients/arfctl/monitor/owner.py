"""Find which user is at the other end of a loopback connection."""

import socket
import sys
from contextlib import suppress
from pathlib import Path

Address = tuple[str, int]

_MAPPED = bytes(10) + b"\xff\xff"  # the prefix of an IPv4 address in an IPv6 socket
_TRIES = 3  # the kernel can skip a row while other connections come and go


def _as_listed(address: Address, prefix: bytes) -> str:
    packed = prefix + socket.inet_aton(address[0])
    words = (int.from_bytes(packed[at : at + 4], sys.byteorder) for at in range(0, len(packed), 4))
    return "".join(f"{word:08X}" for word in words) + f":{address[1]:04X}"


def connection_owner(client: Address, server: Address) -> int | None:
    """Return the uid of the client's socket, or None if this computer does not list it as open."""
    for table, prefix in (("tcp", b""), ("tcp6", _MAPPED)) * _TRIES:
        ends = f": {_as_listed(client, prefix)} {_as_listed(server, prefix)} "
        with suppress(OSError), Path("/proc/net", table).open() as rows:
            for fields in (row.split() for row in rows if ends in row):
                # A socket that was closed has no inode, and is listed as root's.
                if fields[9] != "0":
                    return int(fields[7])
    return None
