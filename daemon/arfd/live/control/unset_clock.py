"""Notice that the computer's clock has not been set since boot, and notice when it is set.

A computer with no clock battery boots with an old time, and a time service steps it later. A rig
cannot wait for that, since there may be no network. It therefore records at once, and corrects the
timestamps later.
"""

import ctypes
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from arfd.live.control.problems import Problem
from arfd.live.memory.clock import STEP_NS, ClockDoubt, steady_ns, utc_offset_ns
from arfd.live.memory.run import Run
from arfd.support.logs import log

_EARLIEST_S = 1_767_225_600  # the start of 2026; no version of arfd is older
_BACK_S = 60.0
_TIME_ERROR = 5  # what adjtimex returns while no time service has set the clock
_RTC_OFF_S = 15 * 3600  # a battery's clock may keep local time
_RTC = Path("/sys/class/rtc/rtc0/since_epoch")
_SYSTEMD = Path("/run/systemd/system")  # a container lacks this, and cannot set its clock
_BOOT = Path("/proc/sys/kernel/random/boot_id")


class ClockVerdict(NamedTuple):
    """The finding that the clock was not set, which is kept for later runs in the same boot."""

    boot: str
    unset_offset_ns: int  # UTC minus the steady clock, before the computer's clock was set
    reason: str


class Evidence(NamedTuple):
    now_s: float
    last_ran_s: float
    is_synchronised: bool
    has_battery: bool


def reason_to_doubt(found: Evidence) -> str:
    if found.now_s < _EARLIEST_S:
        return "it shows a year before 2026"
    if found.is_synchronised:
        return ""
    if found.now_s < found.last_ran_s - _BACK_S:
        return "it is earlier than when this rig last ran"
    return "" if found.has_battery else "no battery has kept it, and no time server has answered"


def _is_synchronised() -> bool:
    state: int = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))  # only reads
    return 0 <= state < _TIME_ERROR


def _has_battery() -> bool:
    if not _SYSTEMD.exists():
        return True
    try:
        return abs(int(_RTC.read_text()) - time.time()) < _RTC_OFF_S
    except (OSError, ValueError):
        return False


def judge(last_ran_s: float, earlier: ClockVerdict | None) -> ClockVerdict | None:
    """Return the verdict on this boot's clock, or None if there has been no reason to doubt it."""
    boot = ""
    with suppress(OSError):
        boot = _BOOT.read_text().strip()
    if earlier and earlier.boot == boot:
        return earlier
    reason = reason_to_doubt(Evidence(time.time(), last_ran_s, _is_synchronised(), _has_battery()))
    return ClockVerdict(boot, utc_offset_ns(), reason) if reason else None


def _is_still_unset(verdict: ClockVerdict) -> bool:
    has_stepped = abs(utc_offset_ns() - verdict.unset_offset_ns) >= STEP_NS
    return not (has_stepped or (time.time() >= _EARLIEST_S and _is_synchronised()))


class ClockWatch:
    """Tells the run's recorders for how long the clock is in doubt."""

    def __init__(self, run: Run, verdict: ClockVerdict | None) -> None:
        self._rig, self._doubt = run.rig.name, run.clock_doubt
        self._verdict = verdict if verdict and _is_still_unset(verdict) else None
        if self._verdict:
            self._doubt.set(ClockDoubt(self._verdict.unset_offset_ns))

    def problems(self) -> list[Problem]:
        if (verdict := self._verdict) and not _is_still_unset(verdict):
            self._doubt.set(ClockDoubt(verdict.unset_offset_ns, steady_ns()))
            self._verdict = None
            log.info("The computer's clock is now set.")
        if self._verdict is None:
            return []
        message = (
            f"The computer's clock may be wrong: {self._verdict.reason}. Until it is set, `hours` "
            "is ignored, and entries are marked as having an uncertain time. "
            "Connect the network, or use `sudo date -s`."
        )
        return [Problem(self._rig, "clock", message)]
