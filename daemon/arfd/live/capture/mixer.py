"""Read a sound card's mixer settings through ALSA's library."""

import ctypes
import re
from collections.abc import Mapping
from ctypes import byref, c_char_p, c_long, c_void_p
from functools import cache

_MIXER = 2  # of ALSA's kinds of control
_BOOLEAN, _INTEGER, _ENUMERATED = 1, 2, 3
_READ_ONLY = 4
_MUTED = -9999999  # hundredths of a dB
_STRUCT_BYTES = 4096  # more than any of ALSA's opaque ones takes
_MOST_CONTROLS, _MOST_VALUES = 300, 32
_AUTOMATIC = re.compile(r"\bauto(matic)? (gain|level)|\b(agc|alc)\b", re.IGNORECASE)


@cache
def _alsa() -> ctypes.CDLL:
    alsa = ctypes.CDLL("libasound.so.2")
    alsa.snd_ctl_elem_id_get_name.restype = alsa.snd_ctl_elem_info_get_item_name.restype = c_char_p
    alsa.snd_ctl_elem_value_get_integer.restype = c_long
    return alsa


def _struct() -> ctypes.Array[ctypes.c_char]:
    return ctypes.create_string_buffer(_STRUCT_BYTES)


class _Control:
    def __init__(self, handle: c_void_p, listed: ctypes.Array[ctypes.c_char], number: int) -> None:
        alsa, self._handle = _alsa(), handle
        self._id, self._info, self._value = _struct(), _struct(), _struct()
        alsa.snd_ctl_elem_list_get_id(listed, number, self._id)
        alsa.snd_ctl_elem_info_set_id(self._info, self._id)
        alsa.snd_ctl_elem_value_set_id(self._value, self._id)
        name = alsa.snd_ctl_elem_id_get_name(self._id).decode(errors="replace")
        index = alsa.snd_ctl_elem_id_get_index(self._id)
        self.name = f"{name} {index}" if index else name
        is_known = alsa.snd_ctl_elem_info(handle, self._info) >= 0
        self._type = alsa.snd_ctl_elem_info_get_type(self._info)
        self._count = min(alsa.snd_ctl_elem_info_get_count(self._info), _MOST_VALUES)
        self.is_setting = bool(  # and not a meter, or a jack's sensor
            is_known
            and alsa.snd_ctl_elem_id_get_interface(self._id) == _MIXER
            and alsa.snd_ctl_elem_info_is_writable(self._info)
            and self._type in (_BOOLEAN, _INTEGER, _ENUMERATED)
        )
        self._numbers: list[int] = []
        self._text = ""

    def read(self) -> str:
        """Return the control's value on each channel, or its last value if it cannot be read."""
        alsa = _alsa()
        if alsa.snd_ctl_elem_read(self._handle, self._value) >= 0:
            get = alsa.snd_ctl_elem_value_get_integer
            if self._type == _ENUMERATED:
                get = alsa.snd_ctl_elem_value_get_enumerated
            numbers = [get(self._value, channel) for channel in range(self._count)]
            if numbers != self._numbers:
                self._numbers, self._text = numbers, ", ".join(map(self._word, numbers))
        return self._text

    def _word(self, number: int) -> str:
        alsa, gain = _alsa(), c_long()
        if self._type == _BOOLEAN:
            return "on" if number else "off"
        if self._type == _ENUMERATED:
            alsa.snd_ctl_elem_info_set_item(self._info, number)
            alsa.snd_ctl_elem_info(self._handle, self._info)
            return str(alsa.snd_ctl_elem_info_get_item_name(self._info).decode(errors="replace"))
        if alsa.snd_ctl_convert_to_dB(self._handle, self._id, c_long(number), byref(gain)) < 0:
            return str(number)
        return f"{number} ({'muted' if gain.value <= _MUTED else f'{gain.value / 100:+.2f} dB'})"


class Mixer:
    """The settings of the named ALSA control device. There are none if it cannot be opened."""

    def __init__(self, name: str, with_playback: bool) -> None:
        alsa, handle, listed = _alsa(), c_void_p(), _struct()
        self._controls: list[_Control] = []
        if alsa.snd_ctl_open(byref(handle), name.encode(), _READ_ONLY) < 0:
            return
        alsa.snd_ctl_elem_list(handle, listed)
        alsa.snd_ctl_elem_list_alloc_space(listed, alsa.snd_ctl_elem_list_get_count(listed))
        alsa.snd_ctl_elem_list(handle, listed)
        found = (
            _Control(handle, listed, n) for n in range(alsa.snd_ctl_elem_list_get_used(listed))
        )
        # A large card has hundreds of playback controls, so those come last.
        kept = sorted((c for c in found if c.is_setting), key=lambda c: "Playback" in c.name)
        self._controls = [c for c in kept if with_playback or "Playback" not in c.name]
        del self._controls[_MOST_CONTROLS:]

    def read(self) -> dict[str, str]:
        return {control.name: text for control in self._controls if (text := control.read())}


def changes(old: Mapping[str, str], new: Mapping[str, str]) -> str:
    """Return a sentence that lists the changed settings, or an empty string if there are none."""
    changed = [name for name in new if old.get(name, new[name]) != new[name]]
    parts = [f'"{name}" from {old[name]} to {new[name]}' for name in changed]
    return f"its mixer was changed: {'; '.join(parts)}." if parts else ""


def automatic_gain(settings: Mapping[str, str]) -> str | None:
    """Return the name of a switch for automatic gain control that is on."""
    switched_on = (name for name, text in settings.items() if "on" in text.split(", "))
    return next((name for name in switched_on if _AUTOMATIC.search(name)), None)
