"""Read and make the key files for CURVE, ZeroMQ's encryption."""

import os
import re
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import zmq

from arfctl.errors import Error

KeyFile = str | os.PathLike[str]

_Z85_KEY = re.compile(rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


class Keys(NamedTuple):
    public: bytes
    secret: bytes
    server: bytes


def load(key: KeyFile | None, server_key: KeyFile | None) -> Keys | None:
    if key is None and server_key is None:
        return None
    if key is None or server_key is None:
        raise Error("Give both keys: your own .key_secret file, and the rig's .key file.")
    public, secret = _read(key)
    if secret is None:
        raise Error(f"{key} is a public key. Give your own .key_secret file as the key.")
    return Keys(public, secret, _read(server_key)[0])


def _read(path: KeyFile) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate  # it brings asyncio, which most callers can do without

    with suppress(OSError, ValueError, IndexError):
        pair = load_certificate(Path(path).expanduser())
        if all(part is None or _Z85_KEY.fullmatch(part) for part in pair):
            return pair
    raise Error(f"{path} is not a readable key file. Make one with `arfctl keygen`.")


def generate(stem: Path) -> tuple[Path, Path]:
    """Write STEM.key and STEM.key_secret, or neither."""
    from zmq.auth import create_certificates

    if not zmq.has("curve"):
        raise Error("This ZeroMQ has no CURVE. Install pyzmq from a wheel.", "failed")
    paths = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    stem.parent.mkdir(parents=True, exist_ok=True)
    # pyzmq would overwrite an old key, and let others read the new one.
    with tempfile.TemporaryDirectory() as private, ExitStack() as undo:
        drafts = create_certificates(private, "new")
        for draft, path, mode in zip(drafts, paths, (0o644, 0o600), strict=True):
            try:
                fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
            except FileExistsError:
                raise Error(f"{path} exists. Choose another name, or remove it.") from None
            undo.callback(path.unlink)
            with os.fdopen(fd, "wb") as file:
                file.write(Path(draft).read_bytes())
        undo.pop_all()
    return paths
