"""What can go wrong. A message names the cause and the remedy."""


class Error(Exception):
    """Any failure. `code` is for programs, and the text for people."""

    def __init__(self, message: str, code: str = "usage") -> None:
        super().__init__(message)
        self.code = code


class Refused(Error):
    """The daemon said no, and did nothing."""


class NoAnswer(Error, TimeoutError):
    """The daemon did not answer in time."""

    def __init__(self, message: str) -> None:
        super().__init__(message, "no_answer")
