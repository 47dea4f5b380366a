"""Log each message as one line on stderr, formatted for journald or for a terminal."""

import logging
import os
import sys

LEVEL_VARIABLE = "ARFD_LOG_LEVEL"  # how the children learn the supervisor's level
_SYSLOG = {logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}

log = logging.getLogger("arfd")


class _Journald(logging.Formatter):
    """Formats lines for journald, which adds the time itself and reads a priority prefix."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"<{_SYSLOG.get(record.levelno, 6)}>"
        return "\n".join(prefix + line for line in super().format(record).splitlines())


def _stderr_identity() -> str:
    found = os.fstat(2)
    return f"{found.st_dev}:{found.st_ino}"


def is_under_journald() -> bool:
    return os.environ.get("JOURNAL_STREAM") == _stderr_identity()


def mark_as_journald() -> None:
    """Tell the children that standard error leads to journald, even if through a pipe."""
    os.environ["JOURNAL_STREAM"] = _stderr_identity()


def start(level: str | None = None) -> None:
    if level:
        os.environ[LEVEL_VARIABLE] = level
    handler = logging.StreamHandler(sys.stderr)
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_Journald() if is_under_journald() else plain)
    log.handlers = [handler]
    log.setLevel(os.environ.get(LEVEL_VARIABLE, "INFO"))
    log.propagate = False
    logging.raiseExceptions = False  # a closed terminal or a full disk must not stop a recording
