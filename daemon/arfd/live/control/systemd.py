"""Report the service's state to systemd."""

import os
import socket
from contextlib import suppress


class Notifier:
    """Sends notifications to systemd. It does nothing unless systemd is listening."""

    def __init__(self) -> None:
        # Taken out of the environment, so that no child or on_problem command speaks for us.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

    def send(self, *fields: str) -> None:
        if self._address:
            message = "\n".join(field.replace("\n", " ") for field in fields)
            with suppress(OSError):
                self._socket.sendto(message.encode(errors="replace"), self._address)

    def close(self) -> None:
        self._socket.close()
