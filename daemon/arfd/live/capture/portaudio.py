"""Load PortAudio, list its devices, and open them. The callbacks are in `streams.py`.

Loading PortAudio freezes the list of devices, and a dead JACK server makes its calls hang. It is
therefore loaded only in a process that can be replaced, and which ends with `leave` and then
`os._exit`.
"""

import ctypes
import fcntl
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from arfd.config.rig import DeviceConfig
from arfd.errors import ArfdError, UsageError
from arfd.live.capture.naming import Absent, Input, alsa_card, choose, names_source
from arfd.live.capture.pipewire import PipeWireGraph
from arfd.live.capture.rates import COMMON_RATES

_INVALID_RATE, _INVALID_FORMAT, _INVALID_CHANNELS = -9997, -9994, -9998
_ALSA, _BY_NAME = 8, -2  # paALSA and paUseHostApiSpecificDeviceSpecification
_LEAVE_S = 1.5
_LONGEST_QUEUE_S = 12.0  # for the turn to list the cards, in case its holder hangs
_MOST_OUTPUTS = 64
_NO_DEVICES = str(Path(__file__).with_name("no_devices.asoundrc"))
_HUSHING = threading.RLock()


@contextmanager
def hushed() -> Iterator[None]:
    """Discard standard error during the `with` block.

    ALSA and JACK print a line for each thing that they look for and do not find.
    """
    if not _HUSHING.acquire(blocking=False):  # another thread has done it
        yield
        return
    sys.stderr.flush()
    saved, null = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    os.dup2(null, 2)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        os.close(null)
        _HUSHING.release()


@contextmanager
def _turn_to_list() -> Iterator[None]:
    """Wait until no other process of any rig is listing the cards.

    PortAudio lists the cards by opening each, and leaves out any card that is open at that moment.
    The lock is taken on the folder or file that defines the cards, since every user who can open
    the cards can read it.
    """
    config, fd = os.environ.get("ALSA_CONFIG_PATH", "/usr/share/alsa"), None
    for path in () if config == _NO_DEVICES else ("/dev/snd", *config.split(":")):
        with suppress(OSError):
            fd = fd or os.open(path, os.O_RDONLY)
    deadline = time.monotonic() + _LONGEST_QUEUE_S
    while fd and time.monotonic() < deadline:
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.01)
            continue
        except OSError:  # its file system has no locks
            pass
        break
    try:
        yield
    finally:
        if fd:
            os.close(fd)


@cache
def _library() -> Any:
    os.environ.setdefault("JACK_NO_START_SERVER", "1")
    try:
        with _turn_to_list(), hushed():
            import sounddevice
    except OSError:
        raise ArfdError(
            "The PortAudio library is missing. Install it: sudo apt install libportaudio2"
        ) from None
    except Exception as error:  # its own PortAudioError, which there is no way to import
        raise Absent(f"PortAudio could not start: {error}.") from None
    return sounddevice


def leave() -> None:
    """Shut PortAudio down, with a timeout. A JACK server stalls if a client just vanishes."""
    if library := sys.modules.get("sounddevice"):
        closing = threading.Thread(target=library._terminate, daemon=True)
        with hushed():
            closing.start()
            closing.join(_LEAVE_S)


def _devices() -> list[Input]:
    library = _library()
    apis = library.query_hostapis()
    return [
        Input(
            index,
            found["name"],
            apis[found["hostapi"]]["name"],
            found["max_input_channels"],
            found["default_samplerate"],
            index == library.default.device[0],
            *alsa_card(found["name"]),
            outputs=found.get("max_output_channels", 0),
        )
        for index, found in enumerate(library.query_devices())
    ]


def outputs() -> list[Input]:
    return [item for item in _devices() if item.outputs > 0]


def inputs() -> list[Input]:
    listed = [item for item in _devices() if item.channels > 0]
    if virtual := [item for item in listed if item.is_virtual]:
        with suppress(Absent):  # a card does not depend on PipeWire's health
            graph = PipeWireGraph()
            listed += [source for item in virtual for source in graph.sources(item)]
    return listed


def find(device: DeviceConfig, identity: str = "") -> Input:
    if identity.endswith(" JACK"):
        # As it starts, PortAudio opens each ALSA card, and permanently loads 19 MB of plugins.
        os.environ["ALSA_CONFIG_PATH"] = _NO_DEVICES
    if device.only_plays:
        return choose(device.settings["device"], outputs(), identity, "Outputs")
    return choose(device.settings["device"], inputs(), identity)


def check(found: Input, device: DeviceConfig) -> None:
    """Raise if the card cannot do what the configuration asks."""
    if not device.only_plays:
        inputs_to_open(found, device)
    if device.outputs:
        outputs_to_open(found, device)


def inputs_to_open(found: Input, device: DeviceConfig) -> int:
    """Return the smallest sufficient number of inputs that the card accepts, or raise."""
    is_mixed = found.source and not names_source(device.settings["device"])  # to any count
    if device.channels > found.channels and not is_mixed:
        raise UsageError(
            f'channels is {device.channels}, but "{found.steady_name}" has {found.channels}.'
        )
    counts = range(device.channels, max(found.channels, device.channels) + 1)
    return _first_taken(found, device, _library().check_input_settings, counts, device.format)


def outputs_to_open(found: Input, device: DeviceConfig) -> int:
    """Return the smallest sufficient number of outputs that the card accepts, or raise."""
    name, library = f'"{found.steady_name}"', _library()
    if found.source:
        raise UsageError(
            f"{name} is one of PipeWire's sources, and its outputs could be another card's. "
            "Name the card itself, or give the outputs a device of their own."
        )
    most = found.outputs or _MOST_OUTPUTS * (not found.is_jack)
    if device.outputs > most:
        raise UsageError(
            f"the configuration uses output {device.outputs}, but {name} has {found.outputs} free."
        )
    # On ALSA, PortAudio copies the last of an odd number of outputs to the one after it.
    counts = sorted(range(device.outputs, most + 1), key=lambda n: n % 2 and not found.is_jack)
    with _reaching_outputs(found):
        return _first_taken(found, device, library.check_output_settings, counts, "float32")


class _AlsaStreamInfo(ctypes.Structure):
    _fields_ = (
        ("size", ctypes.c_ulong),
        ("host_api", ctypes.c_int),
        ("version", ctypes.c_ulong),
        ("name", ctypes.c_char_p),
    )


@contextmanager
def _reaching_outputs(found: Input) -> Iterator[None]:
    """Make PortAudio open the card by its ALSA name, if its outputs were busy when it was listed.

    The list cannot be made again while the input is open. PortAudio accepts an ALSA name instead of
    an index in the list, but sounddevice has no argument for that.
    """
    library = _library()
    if found.outputs or found.host_api != "ALSA":
        yield
        return
    info = _AlsaStreamInfo(ctypes.sizeof(_AlsaStreamInfo), _ALSA, 1, found.alsa_name.encode())
    usual = library._get_stream_parameters

    def by_name(*arguments: Any, **options: Any) -> Any:
        parameters, *rest = usual(*arguments, **options)
        parameters.device = _BY_NAME
        parameters.hostApiSpecificStreamInfo = library._ffi.cast("void *", ctypes.addressof(info))
        return parameters, *rest

    library._get_stream_parameters = by_name
    try:
        yield
    finally:
        library._get_stream_parameters = usual


def _first_taken(
    found: Input, device: DeviceConfig, ask: Any, counts: Sequence[int], sample_format: str
) -> int:
    """Return the first of the channel counts that the card accepts. Raise if it accepts none.

    Many USB cards accept only certain counts, and PortAudio pads a request only up to the card's
    smallest count.
    """

    def refusal(count: int, rate: float) -> Any:
        try:
            with hushed():
                ask(found.index, count, sample_format, None, rate)
        except _library().PortAudioError as error:
            return error
        return None

    name, code = f'"{found.steady_name}"', _INVALID_CHANNELS
    for count in counts:
        if (error := refusal(count, device.rate)) is None:
            return count
        if (code := error.args[1] if len(error.args) > 1 else 0) != _INVALID_CHANNELS:
            break
    if code == _INVALID_RATE:
        answers = {rate: refusal(count, rate) for rate in sorted({*COMMON_RATES, found.rate})}
        good = (r for r, no in answers.items() if no is None or _INVALID_CHANNELS in no.args)
        listed = ", ".join(f"{rate:g}" for rate in good)
        raise UsageError(f"{name} refuses a rate of {device.rate:g} Hz. Use one of: {listed}.")
    if code in (_INVALID_FORMAT, _INVALID_CHANNELS):
        raise UsageError(
            f"{name} refuses {min(counts)} or more channels of {sample_format} at "
            f"{device.rate:g} Hz. Try fewer, or another rate."
        )
    raise Absent(f"{name} cannot be opened: {error.args[0]}. Is another program using it?")


@contextmanager
def opening(found: Input) -> Iterator[None]:
    try:
        with hushed():
            yield
    except _library().PortAudioError as error:
        raise Absent(f'"{found.steady_name}" cannot be opened: {error.args[0]}.') from None


def open_stream(
    found: Input, device: DeviceConfig, inputs: int, outputs: int, callback: Callable[..., None]
) -> Any:
    """Open a stream with that many inputs and outputs, and return it without starting it."""
    library = _library()
    options: dict[str, Any] = {"device": found.index, "samplerate": device.rate, "blocksize": 0}
    options |= {"latency": device.settings["latency"], "dither_off": True, "callback": callback}
    with opening(found):
        if not outputs:
            return library.RawInputStream(channels=inputs, dtype=device.format, **options)
        if not inputs:
            with _reaching_outputs(found):
                return library.RawOutputStream(channels=outputs, dtype="float32", **options)
        formats = (device.format, "float32")
        return library.RawStream(channels=(inputs, outputs), dtype=formats, **options)
