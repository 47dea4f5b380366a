"""Ask PortAudio and liblsl about devices, in a separate process because they may hang or crash."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import msgspec

from arfd.config.rig import DeviceConfig
from arfd.errors import ArfdError, UsageError
from arfd.live.capture import portaudio
from arfd.live.capture.lsl import choice
from arfd.live.capture.lsl.network import SEARCH_S, Network
from arfd.live.capture.naming import Absent, Input

_TIMEOUT_S = 20
_MARK = "report: "  # the libraries print to stdout too


class ProbeResult(msgspec.Struct):
    inputs: list[Input] = []
    outputs: list[Input] = []
    broken: str = ""  # why a library itself does not work
    chosen: dict[str, Input] = {}
    absent: dict[str, str] = {}
    refused: dict[str, str] = {}
    warnings: list[str] = []


def probe(devices: Sequence[DeviceConfig] = ()) -> ProbeResult:
    """List the inputs, and try to find and check each device among them.

    Raise for a fault that waiting cannot fix. Absent devices are listed in the result.
    """
    try:
        output = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=msgspec.json.encode(devices),
            capture_output=True,
            timeout=_TIMEOUT_S,
        ).stdout
        report = msgspec.json.decode(
            output.split(_MARK.encode())[1].splitlines()[0], type=ProbeResult
        )
    except (subprocess.SubprocessError, IndexError, msgspec.DecodeError):
        message = "PortAudio hung or crashed while listing devices. Restart the sound server."
        if devices and all(device.kind == "lsl" for device in devices):
            message = "liblsl hung or crashed while searching for streams."
        if not devices:
            raise ArfdError(message) from None
        return ProbeResult(absent={device.name: message for device in devices})
    if report.broken:
        raise ArfdError(report.broken)
    for name, message in report.refused.items():
        raise UsageError(f'Device "{name}": {message}')
    return report


@contextmanager
def _trying(device: DeviceConfig, report: ProbeResult) -> Iterator[None]:
    try:
        yield
    except Absent as error:
        report.absent[device.name] = str(error)
    except UsageError as error:
        report.refused[device.name] = str(error)


def _examine_cards(cards: list[DeviceConfig], report: ProbeResult) -> None:
    with suppress(Absent):
        report.inputs, report.outputs = portaudio.inputs(), portaudio.outputs()
    for device in cards:
        with _trying(device, report):
            found = portaudio.find(device)
            portaudio.check(found, device)
            report.chosen[device.name] = found


def _examine_streams(devices: list[DeviceConfig], report: ProbeResult) -> None:
    network = Network()
    time.sleep(SEARCH_S)
    streams = network.streams()
    for device in devices:
        with _trying(device, report):
            choice.choose(device, streams, choice.Claim())
        for name in device.markers:
            try:
                choice.choose_markers(name, streams, choice.Claim())
            except UsageError as error:
                report.warnings.append(f'Device "{device.name}": {error}')


def _examine(devices: list[DeviceConfig]) -> ProbeResult:
    report, streams = ProbeResult(), [each for each in devices if each.kind == "lsl"]
    try:
        if len(streams) < len(devices) or not devices:
            _examine_cards([each for each in devices if each not in streams], report)
        if streams:
            _examine_streams(streams, report)
    except ArfdError as error:
        return ProbeResult(broken=str(error))
    return report


if __name__ == "__main__":
    wanted = msgspec.json.decode(sys.stdin.buffer.read(), type=list[DeviceConfig])
    report = msgspec.json.encode(_examine(wanted)).decode()
    print(f"\n{_MARK}{report}", flush=True)
    portaudio.leave()
    os._exit(0)  # PortAudio's exit handler hangs or aborts if its server has gone
