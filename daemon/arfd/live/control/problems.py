"""A problem of the rig, and what makes it the same problem from one moment to the next."""

import re
from typing import NamedTuple

_NUMBER = re.compile(r"\b\d[\d,.]*")


class Problem(NamedTuple):
    subject: str  # the name of a device, recorder, output or detector, or of the rig
    kind: str  # one subject can have several kinds at once, and none hides another
    message: str
    since: float | None = None  # in Unix seconds, for something that was over in an instant

    @property
    def topic(self) -> str:
        return f"{self.subject}/{self.kind}"

    @property
    def identity(self) -> str:
        """A key that stays the same for as long as this is the same problem.

        Numbers in a lasting problem's message may change. Any other change makes it a new problem.
        """
        return f"{self.topic}/{self.message if self.since else _NUMBER.sub('', self.message)}"
