"""`arfd demo`: a simulated rig through the real daemon, then a table and a picture."""

import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

from arfd.cli.daemon import Seconds
from arfd.cli.options import local
from arfd.errors import ArfdError
from arfd.support.system import require_linux

_CONFIG = """\
# The demo's rig: a simulated bird, recorded whenever it sings, and an electrode beside it.
[devices.booth]
kind = "simulated"
signal = "song"
rate = 32000

[devices.amplifier]
kind = "simulated"
signal = "spikes"
rate = 30000

[channels.mic]
device = "booth"
input = 1
datatype = "acoustic"

[channels.probe]
device = "amplifier"
input = 1
datatype = "extrac_raw"
scale = 0.195
units = "uV"

[detectors.song]
kind = "sound"
channels = ["mic"]

[detectors.units]
kind = "spikes"
channels = ["probe"]

[recorders.box1]
channels = ["mic", "probe"]
file = "{date}_{time}.arf"
mode = "triggered"
trigger = "song"
pre = 0.5
post = 0.5
min_events = 2
metadata = { animal = "simulated" }
"""


def demo(
    out: Annotated[
        Path, typer.Option(metavar="DIR", callback=local, help="The folder to write to.")
    ] = Path("arfd-demo"),
    seconds: Seconds = 12.0,
) -> None:
    """Record a simulated bird, export its syllables and draw its song. Needs no sound card."""
    require_linux("`arfd demo`")
    from arfd.arf.verify.summary import lines, summarise
    from arfd.cli.meters import meters
    from arfd.live.capture.kinds import load_rig
    from arfd.live.control.daemon import serve
    from arfd.support import logs

    out.mkdir(parents=True, exist_ok=True)
    config = out / "demo.toml"
    if not config.exists():
        config.write_text(_CONFIG)
    print(
        f"Listening to a simulated bird for {seconds:g} s. The first start takes a little longer."
    )
    with meters(config) as display:
        logs.start("WARNING")
        files = serve(lambda: load_rig(config), seconds, one_off=True, display=display)
    summary = next((summarise(Path(file)) for file in files.values() if file), None)
    if not summary or not summary["entries"]:
        print("It did not sing in that time. Give it at least 3 seconds.")
        return
    print("", *lines(summary), "", sep="\n")
    _export_and_draw(Path(summary["file"]), summary["entries"][-1]["name"], out)
    print(f"{config}: the configuration\n\nTo record from your own rig, start with: arfd init")
    print("\nYou can see and hear this recording in your browser. The viewer will warn that the")
    print("two simulated devices are aligned only by their clocks, which is harmless here.")
    print(f"To open the viewer, run: {_view_command(out)}")


def _view_command(out: Path) -> str:
    """Return a command for the viewer that works even if arfd's environment is not activated."""
    program = Path(sys.executable).with_name("arfd")
    on_path = shutil.which("arfd") == str(program) or not program.exists()
    here = program.relative_to(Path.cwd()) if program.is_relative_to(Path.cwd()) else program
    return shlex.join(["arfd" if on_path else str(here), "view", str(out)])


def _export_and_draw(recording: Path, entry: str, out: Path) -> None:
    from arfd.offline.export.request import ExportRequest
    from arfd.offline.export.run import export
    from arfd.offline.plot import plot_entry

    table, picture = out / "syllables.arff", out / "song.png"
    report = export(ExportRequest([recording], table, events="song"))
    print(f"{table}: {report.rows} syllables and their features, as an ARFF table")
    try:
        plot_entry(recording, entry, picture)
        print(f"{picture}: a picture of {entry}")
    except ArfdError as error:  # matplotlib is an extra
        print(error)
