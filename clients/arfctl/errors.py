"""The client's exceptions. Each message names the cause and the remedy."""


class Error(Exception):
    """The base class of the client's exceptions.

    It is itself raised for a wrong argument, a rig that stays unhealthy, or incomplete playback.

    Attributes:
        code: A fixed word that a program can test, such as `usage` or `unhealthy`. The
            exception's text is for people, and may change.
    """

    def __init__(self, message: str, code: str = "usage") -> None:
        super().__init__(message)
        self.code = code


class Refused(Error):
    """The daemon rejected a request, and changed nothing. `code` is the protocol's error code."""


class NoAnswer(Error, TimeoutError):
    """The daemon did not answer in time. `code` is `no_answer`.

    The message says so if the request may still have taken effect.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message, "no_answer")
