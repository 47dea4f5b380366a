"""Find a rig's sockets, and explain why one cannot be reached."""

import ipaddress
import os
import re
import socket
from contextlib import suppress
from pathlib import Path

from arfctl.errors import Error
from arfd.protocol import runtime_folders

_SOCKET_PATH_BYTES = 107
_TCP = re.compile(r"tcp://([\w.-]+|\[[\w:.%]+\]):([0-9]{1,5})", re.ASCII)


def checked(endpoint: str) -> str:
    """Return the endpoint in ZeroMQ's form, or raise. A socket's bare path is accepted too."""
    if (tcp := _TCP.fullmatch(endpoint)) and 0 < int(tcp[2]) < 65536:
        return endpoint.replace("//localhost:", "//127.0.0.1:")
    path = endpoint.removeprefix("ipc://")
    is_path = path != endpoint or "/" in path or path.endswith(".sock")
    if path and is_path and "://" not in path and path.isprintable():
        if len(os.fsencode(whole := Path(path).absolute())) > _SOCKET_PATH_BYTES:
            raise Error(f"{whole} is too long for a socket: the limit is 107 bytes.")
        return f"ipc://{whole}"
    raise Error(
        f'"{endpoint}" is not a valid endpoint. Write ipc:///path/rig.sock or tcp://host:5555.'
    )


def path_of(address: str) -> Path | None:
    return Path(address.removeprefix("ipc://")) if address.startswith("ipc://") else None


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    return host, int(port)


def is_listening(endpoint: str) -> bool:
    """Return whether a daemon accepts connections there.

    A socket file that a killed daemon left behind does not count.
    """
    try:
        if path := path_of(endpoint):
            with socket.socket(socket.AF_UNIX) as probe:
                probe.setblocking(False)
                probe.connect(str(path))
        else:
            host, port = _host_and_port(endpoint)
            socket.create_connection((host.strip("[]"), port), 1).close()
    except OSError as error:
        return isinstance(error, PermissionError | BlockingIOError | TimeoutError)
    return True


def running(rig: str | None = None) -> list[str]:
    """Return the endpoints of the rigs running on this computer: all, or those of that name."""
    *folders, shared = runtime_folders()
    with suppress(OSError):
        if shared.lstat().st_uid == os.getuid():  # anyone could have made this one
            folders.append(shared)
    paths: list[Path] = []
    for folder in dict.fromkeys(folders):
        with suppress(OSError):
            paths += sorted(path for path in folder.iterdir() if path.suffix == ".sock")
    endpoints = [f"ipc://{path}" for path in paths if rig in (None, path.stem)]
    return [endpoint for endpoint in endpoints if is_listening(endpoint)]


def name_of(endpoint: str) -> str:
    return path.stem if (path := path_of(endpoint)) else endpoint


def find(rig: str | None) -> str | None:
    """Return the endpoint of that rig or of the only rig, or None if it is not running."""
    found = running(rig)
    if len(found) > 1 and rig:
        raise Error(f'Several rigs are called "{rig}". Give an endpoint: {", ".join(found)}.')
    if len(found) > 1:
        names = ", ".join(map(name_of, found))
        raise Error(f"Several rigs are running: {names}. Name one.", "rig_needed")
    return found[0] if found else None


def why_not_found(rig: str | None) -> str:
    subject = f'Rig "{rig}" is not running' if rig else "No rig is running"
    if others := running():
        return f"{subject}. These rigs are: {', '.join(map(name_of, others))}."
    for folder in runtime_folders()[:-1]:
        if os.access(folder, os.F_OK) and not os.access(folder, os.R_OK | os.X_OK):
            return f"{subject} that you may see. Join the group that owns {folder}."
    return f"{subject}. Start it with `arfd run CONFIG`, or give its endpoint if it has its own."


def why_not_reached(address: str) -> str:
    path = path_of(address)
    if path and os.access(path, os.F_OK) and not os.access(path, os.W_OK):
        return f"You may not use {path}. Join the group that owns it."
    if is_listening(address):
        if path:
            return f"The daemon at {address} is hung or suspended. See its log."
        return (
            f"{address} does not let this client in. Check that the rig has authorised "
            "your key, and that the server key is the rig's."
        )
    return f"No daemon answers at {address}. Check the address, or start it with `arfd run CONFIG`."


def _ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    with suppress(ValueError):
        return ipaddress.ip_address(host.strip("[]"))
    return None


def publish_address(endpoint: str, bound: str) -> str:
    """Return where this client can reach the publish socket that the daemon bound to `bound`."""
    host = "127.0.0.1" if path_of(endpoint) else _host_and_port(endpoint)[0]
    if not path_of(bound):
        bound_host, port = _host_and_port(bound)
        ip = _ip(bound_host)
        if ip is None or ip.is_unspecified:  # "*", or an interface's name
            return f"tcp://{host}:{port}"
        if not ip.is_loopback:
            return bound
    # It is local to the rig's computer, and this one may have another rig at the same address.
    if not ((ip := _ip(host)) and ip.is_loopback):
        raise Error(
            f"The rig publishes only on its own computer, at {bound}. "
            "Set control.publish to a TCP address in its configuration."
        )
    return bound
