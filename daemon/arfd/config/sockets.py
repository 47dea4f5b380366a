"""Read the [control] table: where the sockets are, and who may connect to them."""

import ipaddress
import os
import re
from pathlib import Path

from arfd.config import schema
from arfd.config.rig import ControlConfig
from arfd.errors import UsageError, suggest
from arfd.protocol import runtime_folders

_SOCKET_PATH_BYTES = 107
_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


def runtime_folder() -> Path:
    if given := os.environ.get("RUNTIME_DIRECTORY"):  # set by systemd
        return Path(given.split(":")[0])
    *login, fallback = runtime_folders()[1:]
    return login[0] if login and os.access(login[0].parent, os.W_OK) else fallback


def resolve(
    table: schema.ControlKeys, name: str, folder: Path, recorders: list[str]
) -> ControlConfig:
    default = f"ipc://{runtime_folder() / name}.sock"
    endpoint = _address("endpoint", table.endpoint or default, folder)
    beside = endpoint if endpoint.startswith("ipc://") else default
    publish = _address("publish", table.publish or beside.removesuffix(".sock") + ".pub", folder)
    open_ephys = table.open_ephys and _address("open_ephys", table.open_ephys, folder)
    if len({endpoint, publish, open_ephys}) < 3:
        raise UsageError("control: each socket needs an address of its own.")

    keys = _authorized_keys(table.authorized_keys, folder)
    for key, address in (("endpoint", endpoint), ("publish", publish)):
        if not keys and not _is_local(address):
            raise UsageError(
                f"control.{key} is open to the network, so it needs control.authorized_keys and "
                "control.secret_key. Make keys with `arfctl keygen`, or use 127.0.0.1."
            )
    if open_ephys and not _is_local(open_ephys):
        raise UsageError("control.open_ephys has no authentication, so it must be on 127.0.0.1.")
    secret = table.secret_key and str(folder / schema.expand(table.secret_key))
    if bool(keys) != bool(secret):
        raise UsageError(
            "control.authorized_keys and control.secret_key must both be set. "
            "Make the rig's own key with `arfctl keygen`."
        )
    if secret and _certificate("secret_key", Path(secret))[1] is None:
        raise UsageError(f"control.secret_key: {secret} is a public key. Use the .key_secret file.")

    driven = table.open_ephys_recorders or (recorders if open_ephys else [])
    if open_ephys and not table.open_ephys_recorders and len(recorders) > 1:
        raise UsageError("control.open_ephys_recorders must say which recorders it drives.")
    for recorder in driven:
        if recorder not in recorders:
            hint = suggest(recorder, recorders)
            raise UsageError(f'control.open_ephys_recorders: no recorder "{recorder}". {hint}')
    return ControlConfig(endpoint, publish, keys, secret, open_ephys, driven, table.on_problem)


def _address(key: str, address: str, folder: Path) -> str:
    if re.fullmatch(r"ipc://[^@*\0][^\0]*", address):
        path = folder / address.removeprefix("ipc://")
        if len(os.fsencode(path)) > _SOCKET_PATH_BYTES:
            raise UsageError(
                f"control.{key}: {path} is too long for a socket. "
                f"Set a path of at most {_SOCKET_PATH_BYTES} bytes."
            )
        return f"ipc://{path}"
    match = re.fullmatch(r"tcp://([^;\s]+):(\d{1,5})", address)
    if match and 0 < int(match[2]) < 65536:
        return address.replace("//localhost:", "//127.0.0.1:")
    raise UsageError(
        f'control.{key} is "{address}", but must look like ipc:///path or tcp://127.0.0.1:5555.'
    )


def _is_local(address: str) -> bool:
    if address.startswith("ipc://"):
        return True
    try:
        host = address.removeprefix("tcp://").rpartition(":")[0]
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def _authorized_keys(given: list[str] | str, folder: Path) -> list[str]:
    """Return the authorised public keys. Each item is a key, a key file or a folder of them."""
    keys = []
    for item in [given] if isinstance(given, str) else given:
        path = folder / schema.expand(item)
        if _Z85_KEY.fullmatch(item) and not path.exists() and not item.endswith(".key"):
            keys.append(item)
            continue
        files = sorted(path.glob("*.key")) if path.is_dir() else [path]
        if not files:
            raise UsageError(f"control.authorized_keys: {path} contains no .key file.")
        keys += [_certificate("authorized_keys", file)[0].decode() for file in files]
    return keys


def _certificate(key: str, path: Path) -> tuple[bytes, bytes | None]:
    import zmq.auth  # only now, since capture processes load this module too

    try:
        pair = zmq.auth.load_certificate(path)
        if all(part is None or _Z85_KEY.fullmatch(part.decode()) for part in pair):
            return pair
    except (OSError, ValueError, IndexError):
        pass
    raise UsageError(f"control.{key}: {path} is not a readable key file from `arfctl keygen`.")
