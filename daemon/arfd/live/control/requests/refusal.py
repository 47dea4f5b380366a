"""The exception for a request that is refused, and has changed nothing."""

import msgspec


class Refusal(Exception):
    def __init__(self, code: str, message: str) -> None:
        self.code, self.message = code, message

    def encode(self) -> bytes:
        error = {"code": self.code, "message": self.message[:1000]}
        return msgspec.json.encode({"ok": False, "error": error})
