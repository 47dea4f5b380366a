"""Check whether our JACK ports are still connected, which PortAudio does not report.

When a source disappears, so do its connections. Zeros then arrive for ever, even after the source
is back.
"""

import ctypes
import ctypes.util
from functools import cached_property

_NO_START_SERVER = 1


class JackConnections:
    def __init__(self, source: str, channels: int) -> None:
        self._source, self._channels = source.encode(), channels

    @cached_property
    def _jack(self) -> ctypes.CDLL:
        jack = ctypes.CDLL("libjack.so.0")
        jack.jack_client_open.restype = jack.jack_port_by_name.restype = ctypes.c_void_p
        jack.jack_get_ports.restype = ctypes.POINTER(ctypes.c_char_p)
        return jack

    @cached_property
    def _own_name(self) -> bytes:
        name = ctypes.c_char_p()
        ctypes.CDLL(ctypes.util.find_library("portaudio")).PaJack_GetClientName(ctypes.byref(name))
        return name.value or b""

    @cached_property
    def _client(self) -> ctypes.c_void_p:
        """A JACK client that is never activated, and so takes no part in the server's cycles."""
        return ctypes.c_void_p(self._jack.jack_client_open(b"arfd", _NO_START_SERVER, None))

    def _is_unconnected(self, direction: bytes, count: int) -> bool:
        """Return whether none of our ports is connected. Return False if that is unknown."""
        try:
            jack, client, own_name = self._jack, self._client, self._own_name
        except (OSError, AttributeError):  # an unusual build: the silence warning must do
            return False
        if not client:
            return False
        for number in range(count):
            port = jack.jack_port_by_name(client, b"%s:%s_%d" % (own_name, direction, number))
            if not port or jack.jack_port_connected(ctypes.c_void_p(port)):
                return False
        return True

    def sink_is_gone(self, outputs: int) -> bool:
        return self._is_unconnected(b"out", outputs)

    def source_is_back_unconnected(self) -> bool:
        if not self._is_unconnected(b"in", self._channels):
            return False
        jack, client = self._jack, self._client
        if not (names := jack.jack_get_ports(client, None, None, ctypes.c_ulong(0))):
            return False
        found = index = 0
        while name := names[index]:
            found, index = found + name.startswith(self._source + b":"), index + 1
        jack.jack_free(names)
        return found >= self._channels

    def close(self) -> None:
        if client := self.__dict__.get("_client"):
            self._jack.jack_client_close(client)
