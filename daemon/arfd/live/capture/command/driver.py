"""The keys and the driver of a `command` device, whose program writes frames to its stdout."""

import shutil
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta

from arfd.config.rig import DeviceConfig
from arfd.config.schema import Count, DeviceKeys, Rate, expand
from arfd.errors import ArfdError, UsageError
from arfd.live import signals
from arfd.live.capture.command.program import Program
from arfd.live.capture.command.reader import ProgramReader
from arfd.live.capture.driver import Driver
from arfd.live.capture.intake import Intake
from arfd.live.capture.reporter import Reporter
from arfd.support.formats import Format


class CommandKeys(DeviceKeys, kw_only=True):
    has_own_clock = True

    command: Annotated[list[str], Meta(min_length=1)]
    rate: Rate  # these two have no default: a wrong guess would give plausible, wrong samples
    channels: Count
    format: Format = "int16"
    framed: bool = False
    timeout: Annotated[float, Meta(ge=0.1, le=600)] = 5.0

    def resolve(self, folder: Path, inputs: Mapping[str, int]) -> dict[str, Any]:
        command = [expand(self.command[0]), *self.command[1:]]
        return super().resolve(folder, inputs) | {"command": command, "folder": str(folder)}


class CommandDriver(Driver):
    keys = CommandKeys
    when_silent, when_lossy = "Check its program.", "Its program's frame numbers skipped."

    def __init__(self, device: DeviceConfig, reporter: Reporter) -> None:
        """Prepare the driver without starting the program, whose frames would age in the pipe."""
        self._reporter = reporter

    @staticmethod
    def check(device: DeviceConfig) -> None:
        where, name = f"devices.{device.name}", device.settings["command"][0]
        if device.outputs:
            raise UsageError(f"{where} is a command, and cannot play. Put outputs on a sound card.")
        path = Path(device.settings["folder"], name)
        if shutil.which(path if "/" in name else name):
            return
        if path.is_file():
            advice = "Allow that with chmod +x." if "/" in name else f'Write "./{name}".'
        elif " " in name:
            advice = 'No shell is used, so list each word separately, as in ["read-amp", "--raw"].'
        else:
            advice = f"There is no such {f'file as {path}' if '/' in name else 'program in PATH'}."
        raise UsageError(f'{where}.command: cannot run "{name}". {advice}')

    def deliver(self, intake: Intake, origin_ns: int) -> None:
        device, settings = intake.ring.device, intake.ring.device.settings
        variables = {
            "ARFD_RATE": f"{device.rate:.15g}",
            "ARFD_CHANNELS": str(device.channels),
            "ARFD_FORMAT": device.format,
            "ARFD_FRAMED": str(settings["framed"]).lower(),
        }
        with closing(Program(settings["command"], settings["folder"], variables)) as program:
            reader, warned = ProgramReader(program, intake), ""
            try:
                while reader.is_wanted and not signals.is_woken_within(reader.pause_s):
                    reader.turn()
                    if (warning := reader.warning) != warned:
                        self._reporter.post("running", warned := warning)
                    self._reporter.warn("program", program.warning)
                reader.finish()
            except ArfdError as error:
                if reader.flush():
                    raise ArfdError(program.describe(str(error))) from None
