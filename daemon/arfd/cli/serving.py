"""Run a rig. This is separate so that `arfd run CONFIG` need not load the argument parser."""

from pathlib import Path

from arfd.support.system import require_linux


def run_rig(config: Path, seconds: float | None) -> None:
    require_linux("Recording")
    from arfd.live.capture.kinds import load_rig
    from arfd.live.control import daemon
    from arfd.support import logs

    logs.start("INFO")
    daemon.serve(lambda: load_rig(config), seconds, config=config)
