"""Control arfd from Python. The names here are the public ones; the modules are not."""

from arfctl.client import Client
from arfctl.errors import Error, NoAnswer, Refused
from arfctl.replies import Event, Message, Samples, Status
from arfctl.subscription import Subscription

__all__ = [
    "Client",
    "Error",
    "Event",
    "Message",
    "NoAnswer",
    "Refused",
    "Samples",
    "Status",
    "Subscription",
]
